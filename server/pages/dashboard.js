import { drawChart } from "./chart.js";
import { byId, element, getJson, repeat, showBytes, showRate } from "./common.js";

const WINDOW_S = 10;
const HISTORY_S = 120;
const PACKETS_SHOWN = 8;
const BAD_LOSS = 0.05;
const BAD_LATENESS_S = 0.1;

let history = [];

const showGain = (gain) => gain === null ? "–" : `${gain.toFixed(2)}×`;
const put = (id, text) => { byId(id).textContent = text; };

function record(stats) {
  const timeS = performance.now() / 1000;
  // Counts that have gone down are those of a server that has restarted.
  history = history.filter((it) => it.timeS > timeS - HISTORY_S && it.sent <= stats.sent_bytes);
  const now = { timeS, sent: stats.sent_bytes, gain: stats.gain_now, theory: stats.theoretical_gain };
  const before = history.find((it) => it.timeS >= timeS - WINDOW_S);
  const rate = before ? 8 * (now.sent - before.sent) / (timeS - before.timeS) : null;
  history.push({ ...now, rate, unicast: rate === null ? null : rate * (now.gain ?? 1) });
  return history.at(-1);
}

function clientRow(client, libraryBytes) {
  const cell = (text, className = "") => element("td", { className }, text);
  const share = libraryBytes ? ` (${Math.round(100 * client.cache_bytes / libraryBytes)}%)` : "";
  return element(
    "tr", {},
    cell(client.client),
    cell(client.name + (client.slot === null ? "" : `, slot ${client.slot}`), "wide"),
    cell(client.mode, client.mode === "shared" ? "" : "bad"),
    cell([client.watching && "watching", client.filling && "filling"].filter(Boolean).join(", ") || "idle", "wide"),
    cell(client.loss === null ? "–" : `${(100 * client.loss).toFixed(1)}%`, client.loss > BAD_LOSS ? "bad" : ""),
    cell(showBytes(client.cache_bytes) + share),
    cell(`${Math.round(1000 * client.lateness_s)} ms`, client.lateness_s > BAD_LATENESS_S ? "bad" : ""),
  );
}

function packetRow(packet) {
  const operator = (sign) => element("span", { className: "operator" }, ` ${sign} `);
  const symbols = packet.parts.flatMap((part) => [
    operator("⊕"),
    element("bdi", { title: part.video }, part.video.split("/").slice(-2).join("/")),
    element("span", { className: "faint" }, `#${part.symbol}`),
  ]);
  const clients = packet.parts.flatMap((part) => part.clients);
  return element("li", {}, ...symbols.slice(1), operator("→"), `client${clients.length > 1 ? "s" : ""} ${clients.join(", ")}`);
}

function draw(stats) {
  const now = record(stats);
  const placement = stats.pattern ? `${stats.pattern} placement on ${stats.slots} slots` : "random placement";
  const library = `${stats.videos.toLocaleString()} files, ${showBytes(stats.library_bytes)}`;
  put("status", `${library} · ${stats.merge}, ${placement}, ${stats.policy} policy · ${stats.link}`);
  put("gain", showGain(now.gain));
  put("theory", showGain(now.theory));
  put("overall", showGain(stats.gain));
  put("rate", now.rate === null ? "–" : showRate(now.rate));
  put("unicast", now.unicast === null ? "–" : showRate(now.unicast));
  put("saved", showBytes(stats.needed_bytes - stats.sent_bytes));
  put("filled", showBytes(stats.fill_bytes));

  const series = (ours, other) => history.map((it) => ({ ageS: now.timeS - it.timeS, ours: it[ours], other: it[other] }));
  drawChart(byId("gain-chart"), series("gain", "theory"), HISTORY_S, 2, (gain) => `${gain}×`);
  drawChart(byId("rate-chart"), series("rate", "unicast"), HISTORY_S, 1e6, (rate) => showRate(rate).replace(".0 ", " "));

  byId("clients").replaceChildren(...stats.clients.map((client) => clientRow(client, stats.library_bytes)));
  byId("packets").replaceChildren(...stats.recent_packets.slice(-PACKETS_SHOWN).reverse().map(packetRow));
  byId("no-clients").hidden = stats.clients.length > 0;
  byId("no-packets").hidden = stats.recent_packets.length > 0;
}

function markStale(isStale) {
  byId("status").className = isStale ? "bad" : "faint";
  document.querySelector("main").className = isStale ? "stale" : "";
}

repeat(async () => { draw(await getJson("stats")); markStale(false); }, 1000, (error) => {
  put("status", `The server does not answer: ${error.message}`);
  markStale(true);
});
