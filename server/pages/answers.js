// The three figures at the top, and the scan's progress.

import { byId, element, showBytes, showRate } from "./common.js";
import { counted, setBar, showDuration, showShare, update, withCode } from "./show.js";

const FULL = 0.9;
// Less than this is a file or two that was added, and is read before anybody could look.
const SCAN_WORTH_SHOWING_S = 5;

function answer(id, text, tone, notes) {
  Object.assign(byId(id), { textContent: text, className: `figure ${tone}` });
  // A unit stays on the line of its number.
  const note = notes.filter(Boolean).join(" ").replace(/(\d) /g, "$1\u00a0");
  update(byId(`${id}-note`), [element("span", {}, ...withCode(note))]);
}

export function drawPlaying({ sites }, day) {
  const count = (test) => sites.filter(test).length;
  const [stalling, gone] = ["stalling", "gone"].map((trouble) => count((it) => it.troubles.includes(trouble)));
  const playing = count((it) => it.playing);
  const silent = count((it) => it.stalls === null);
  const verdict = stalling ? [`${counted(stalling, "site")} stalling`, "grave"]
    : gone ? [`${counted(gone, "site")} gone`, "grave"]
    : !playing ? [sites.length ? "Nobody watches" : "No sites yet", "quiet"]
    : count((it) => it.playing && it.stalls === null) ? ["No stall known", "good"]
    : ["Yes", "good"];
  answer("playing", ...verdict, sites.length ? [
    `${playing} playing, ${sites.length - playing - gone} idle${gone ? `, ${gone} gone` : ""}.`,
    silent < sites.length && `${day.stalls ? counted(day.stalls, "stall") : "No stall"} in ${showDuration(day.span_s)}.`,
    silent && `Stalls are unknown at ${counted(silent, "site")} with an older client.`,
  ] : ["They show here as they connect."]);
  document.title = `${stalling || gone ? `${verdict[0]} · ` : ""}xorcast server`;
}

export function drawLink({ link_bps, rate_limit_bps, sites }, day) {
  const peakBps = Math.max(day.link_bps, link_bps);
  const peak = `The peak in ${showDuration(day.span_s)} was ${showRate(peakBps)}.`;
  if (rate_limit_bps === null) {
    answer("rate", showRate(link_bps), "good", [peak, "Without `--link-rate`, its capacity is not known."]);
    setBar(byId("rate-bar"), 0);
    return;
  }
  const share = link_bps / rate_limit_bps;
  // A fill or a player that reads ahead takes all the room that there is, and harms nobody.
  const tone = share < FULL ? "good" : sites.some((it) => it.troubles.includes("late")) ? "grave" : "warn";
  answer("rate", showShare(share), tone, [`${showRate(link_bps)} of ${showRate(rate_limit_bps)}.`, peak]);
  setBar(byId("rate-bar"), share, tone);
}

export function drawSaving({ span_s, sent_bytes, fill_bytes, ordinary_cache_bytes, watched_bytes }) {
  const ourBytes = sent_bytes + fill_bytes;
  const saved = ordinary_cache_bytes ? 1 - ourBytes / ordinary_cache_bytes : null;
  setBar(byId("saved-bar"), saved ?? 0);
  if (!watched_bytes) {
    answer("saved", "–", "quiet", ["It shows once somebody has watched.", fill_bytes && `Filling took ${showBytes(fill_bytes)}.`]);
    return;
  }
  // Just after a first fill, the loss would be thousands of percent.
  const isHuge = saved === null || saved < -1;
  const figure = isHuge ? `−${showBytes(ourBytes - ordinary_cache_bytes)}` : `${saved < 0 ? "−" : "+"}${showShare(Math.abs(saved))}`;
  answer("saved", figure, saved > 0 ? "good" : "warn", [
    `In ${showDuration(span_s)} we sent ${showBytes(ourBytes)}${fill_bytes ? `, with ${showBytes(fill_bytes)} of filling` : ""}.`,
    `LRU caches, by a model, would have fetched ${showBytes(ordinary_cache_bytes)}.`,
  ]);
}

export function drawScan({ scanning, scan_read_bytes, scan_left_bytes, scan_left_s, videos }) {
  byId("scan").hidden = !scanning && !(scan_left_s > SCAN_WORTH_SHOWING_S);
  const totalBytes = scan_read_bytes + scan_left_bytes;
  const left = scan_left_s ? `about ${showDuration(Math.max(1, scan_left_s))} left` : "time left not yet known";
  const read = totalBytes ? `${showBytes(scan_read_bytes)} of ${showBytes(totalBytes)}, ${left}.` : "Listing its files.";
  byId("scan-title").textContent = scanning ? "Reading the library." : "Reading new files.";
  byId("scan-figures").textContent = `${read} Sites can play the ${counted(videos, "file")} read so far.`;
  setBar(byId("scan-bar"), totalBytes ? scan_read_bytes / totalBytes : 0);
}
