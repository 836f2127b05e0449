import { drawLink, drawPlaying, drawSaving, drawScan } from "./answers.js";
import { drawChannels } from "./channels.js";
import { byId, getJson, repeat, showBytes } from "./common.js";
import { drawHistory } from "./history.js";
import { drawMonths } from "./months.js";
import { PacketPicture } from "./packets.js";
import { drawPins } from "./pins.js";
import { counted, showGain, showTime } from "./show.js";
import { drawSites } from "./sites.js";

const REFRESH_MS = 2000;
// A longer span has a point for each minute, and the link to the operator may be the one that is short.
const RECENT_S = 600;
const LONG_SPAN_REFRESH_MS = 20_000;
const MONTHS_REFRESH_MS = 60_000;

const spans = [...byId("spans").children];
const main = document.querySelector("main");
const picture = new PacketPicture(byId("packets"));
let past = null;
let answeredAtS = null;

const put = (id, text) => { byId(id).textContent = text; };
const chosenSpan = () => spans.find((it) => it.hash === location.hash);

async function refreshHistory() {
  const link = chosenSpan() ?? spans[past?.isLong ? spans.length - 1 : 0];
  const spanS = Number(link.dataset.span);
  if (past?.spanS === spanS && spanS > RECENT_S && performance.now() < past.atMs + LONG_SPAN_REFRESH_MS) return;
  const history = await getJson(`history?span_s=${spanS}`);
  if ((chosenSpan() ?? link) !== link) return;
  // Until a span is chosen, a server that has over an hour to show shows its day.
  const isFirst = !past;
  past = { history, spanS, atMs: performance.now(), isLong: past?.isLong ?? history.day.span_s > 3600 };
  if (isFirst && past.isLong) return refreshHistory();
  for (const it of spans) it.setAttribute("aria-current", it === link);
  drawHistory(history, spanS);
}

function drawCoding(stats) {
  const placement = stats.pattern ? `${stats.pattern} placement on ${counted(stats.slots, "slot")}` : "random placement";
  put("settings", `Version ${stats.version}. Settings: ${stats.merge}, ${placement}, ${stats.policy} policy, link ${stats.link}.`);
  put("gain", showGain(stats.gain_now));
  put("theory", showGain(stats.theoretical_gain));
  put("overall", showGain(stats.gain));
  const sites = stats.clients.map((it) => ({ client: it.client, label: it.label || it.name }));
  picture.add(stats.recent_packets, sites.sort((a, b) => a.label.localeCompare(b.label, [], { numeric: true })));
}

async function refresh() {
  const [stats] = await Promise.all([getJson("stats"), refreshHistory()]);
  const { day } = past.history;
  answeredAtS = Date.now() / 1000;
  put("status", `${counted(stats.connected_clients, "site")} · ${counted(stats.videos, "file")}, ${showBytes(stats.library_bytes)}`);
  drawScan(stats);
  drawPlaying(stats, day);
  drawLink(stats, day);
  drawSaving(day);
  drawSites(stats);
  drawChannels(stats);
  drawPins(stats);
  drawCoding(stats);
  Object.assign(main, { hidden: false, className: "" });
  byId("away").hidden = true;
}

function markAway(error) {
  put("away-since", answeredAtS ? `The figures below are from ${showTime(answeredAtS, true)}.` : "");
  Object.assign(byId("away"), { hidden: false, title: error.message });
  main.className = "stale";
  document.title = "No answer · xorcast server";
}

addEventListener("hashchange", () => refreshHistory().catch(markAway));
repeat(refresh, REFRESH_MS, markAway);
repeat(async () => drawMonths(await getJson("days")), MONTHS_REFRESH_MS, () => {});
