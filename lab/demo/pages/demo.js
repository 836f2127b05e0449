import { Chart } from "./chart.js";
import { byId, getJson, repeat, showBytes } from "./common.js";
import { colourOf, PacketPicture } from "./packets.js";
import { showGain } from "./show.js";
import { SiteTile } from "./site.js";

const REFRESH_MS = 500;
const SHORTEST_SPAN_S = 60;
const FEW_SITES = 4;

const main = document.querySelector("main");
const picture = new PacketPicture(byId("packets"));
const charts = [
  new Chart(byId("bytes-chart"), 1e6, (bytes) => showBytes(bytes).replace(".0 ", " "), [
    { name: "xorcast, measured", tone: "good", style: "area", of: (point) => point.measured_bytes },
    { name: "the paper’s scheme, computed", tone: "note", style: "dashed", of: (point) => point.paper_bytes },
    { name: "no coding, computed", tone: "warn", style: "dashed", of: (point) => point.uncoded_bytes },
  ]),
  new Chart(byId("gain-chart"), 4, (gain) => `${+gain.toFixed(2)}×`, [
    { name: "measured, over the last 10 s", tone: "good", style: "area", of: (point) => point.gain },
  ]),
];
let tiles = [];

function drawSites(sites) {
  if (tiles.length !== sites.length) {
    tiles = sites.map((site) => new SiteTile(site, refresh));
    byId("sites").replaceChildren(...tiles.map((tile) => tile.root));
    byId("sites").className = sites.length > FEW_SITES ? "many" : "";
    byId("sites").style.setProperty("--columns", Math.min(8, Math.max(FEW_SITES, sites.length)));
  }
  sites.forEach((site, at) => tiles[at].draw(site));
}

function drawCharts(points) {
  const last = points.at(-1);
  if (!last) return;
  for (const chart of charts) chart.draw(points, last.at_s, Math.max(SHORTEST_SPAN_S, last.at_s - points[0].at_s));
  byId("totals").textContent = `${showBytes(last.measured_bytes)} in place of ${showBytes(last.uncoded_bytes)}, fills aside`;
  byId("gain").textContent = showGain(last.gain);
}

async function refresh() {
  const { news, dashboard, titles, sites, packets, points } = await getJson("state");
  Object.assign(byId("news"), { textContent: `${news}…`, hidden: sites.length > 0 });
  main.hidden = !sites.length;
  byId("dashboard").href = dashboard ?? "";
  titles.forEach(colourOf);
  drawSites(sites);
  picture.add(packets, sites);
  drawCharts(points);
}

repeat(refresh, REFRESH_MS, () => Object.assign(byId("news"), { textContent: "The demo has stopped.", hidden: false }));
