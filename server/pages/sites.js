// The table of sites, and what to do about each trouble.

import { byId, element, showBytes } from "./common.js";
import { bar, counted, showDuration, showShare, showTitle, update, withCode } from "./show.js";

const ROWS_AT_FIRST = 12;
const NAMES_IN_A_TROUBLE = 8;

// The worst comes first.
const TROUBLES = {
  stalling: ["Stalling", "grave", "A player has stood still in the last minute. If the site is also late, lossy or deaf, mend that. If not, run `xorcast doctor` there, and look at its disk and CPU."],
  gone: ["Gone", "grave", "It was connected, and is not now. Look at its power, its network and its client's log. It drops off this page after 7 days, or once its key is removed."],
  late: ["Late", "warn", "Its packets leave over a second late. If the link is full, raise `--link-rate` or `--fraction`. If not, the server needs a faster core or disk; its log says which."],
  deaf: ["Deaf", "warn", "Multicast does not reach it, or too slowly, so it is served by unicast and gains nothing. Run `xorcast doctor` there, and look at its firewall, IGMP snooping, `--ttl` and the multicast rate of Wi-Fi."],
  lossy: ["Lossy", "warn", "It loses over 5% of datagrams, and repairs take up the link. Look at its cable or radio. If many sites do, lower `--link-rate`."],
  sharing: ["Sharing a slot", "warn", "Sites that hold the same symbols gain nothing from each other. Raise `--slots`; under random placement, give each its own `--seed`."],
  filling: ["Filling", "note", "Its cache is still being filled. It can play meanwhile, at more cost to the link. To be done sooner, raise `--fill-rate`, or bring the library on a drive with `--import`."],
};
const AWAY = "It cannot be listed, and the server's log says why. Viewers who need it wait, and the server keeps trying.";
const MISSING = "Vanished from the library, and kept in the caches for `--grace`. If you did not remove any, look at the library's mount or bucket.";
const RANKS = Object.keys(TROUBLES);
const byName = new Intl.Collator(undefined, { numeric: true }).compare;

let latest = null;
let showsAll = false;

const nameOf = (site) => site.label || site.name;
const rankOf = (site) => site.troubles.length ? RANKS.indexOf(site.troubles[0]) : RANKS.length + !site.playing;
const badge = (text, tone) => element("span", { className: `badge ${tone}` }, text);
const toneOf = (site) => site.troubles.length ? TROUBLES[site.troubles[0]][1] : site.playing ? "good" : "quiet";

function troubleRow([name, tone, remedy], sites) {
  const names = sites.slice(0, NAMES_IN_A_TROUBLE).flatMap((it) => [", ", element("bdi", {}, nameOf(it))]).slice(1);
  const rest = sites.length > NAMES_IN_A_TROUBLE ? ` and ${sites.length - NAMES_IN_A_TROUBLE} more` : "";
  const who = element("p", { className: "who" }, ...names, rest);
  return element("li", {}, badge(name, tone), element("div", {}, who, element("p", { className: "faint" }, ...withCode(remedy))));
}

function libraryRow([name, tone], what, remedy) {
  const who = element("p", { className: "who" }, what);
  return element("li", {}, badge(name, tone), element("div", {}, who, element("p", { className: "faint" }, ...withCode(remedy))));
}

function states(site) {
  if (site.client === null) return [badge(`Gone for ${showDuration(site.unseen_s)}`, "grave")];
  if (site.troubles.length) return site.troubles.map((it) => badge(...TROUBLES[it]));
  return [site.playing ? badge("Playing", "good") : badge("Idle", "quiet")];
}

function figureCell(label, className, ...content) {
  const cell = element("td", { className }, ...content);
  cell.dataset.label = label;
  return cell;
}

function stallsCell({ day_stalls, day_stalled_ms, troubles }) {
  if (day_stalls === null) {
    return figureCell("Stalls", "number quiet", element("span", { title: "This client's release reports no stalls" }, "unknown"));
  }
  const text = day_stalls ? `${day_stalls} (${showDuration(Math.max(1, day_stalled_ms / 1000))})` : "0";
  return figureCell("Stalls", `number ${troubles.includes("stalling") ? "grave" : ""}`, text);
}

function siteRow(site, client, libraryBytes) {
  const { loss = null, round_trip_s = null, slot = null } = client ?? {};
  const share = client && libraryBytes ? client.cache_bytes / libraryBytes : 0;
  const held = client && element("span", { title: `${showShare(share)} of the library` }, showBytes(client.cache_bytes));
  return element(
    "tr", {},
    element("td", { className: "name", title: `${nameOf(site)}${slot === null ? "" : `, slot ${slot}`}` }, element("bdi", {}, nameOf(site))),
    element("td", { className: "state" }, ...states(site)),
    element("td", { className: "wide", title: site.title ?? "" }, element("bdi", {}, site.title ? showTitle(site.title) : "")),
    figureCell("Cache", "", ...(client ? [bar(share, client.filling ? "note" : ""), held] : ["–"])),
    figureCell("Loss", `number ${site.troubles.includes("lossy") ? "warn" : ""}`, loss === null ? "–" : `${(100 * loss).toFixed(1)}%`),
    figureCell("Round trip", "number", round_trip_s === null ? "–" : `${Math.round(1000 * round_trip_s)} ms`),
    stallsCell(site),
    figureCell("Version", `number ${site.version === latest.version ? "quiet" : "note"}`, site.version),
  );
}

export function drawSites(stats) {
  latest = stats;
  const sites = [...stats.sites].sort((a, b) => rankOf(a) - rankOf(b) || byName(nameOf(a), nameOf(b)));
  update(byId("site-marks"), sites.map((it) => element("i", { className: toneOf(it) })));

  const troubles = RANKS.map((key) => [TROUBLES[key], sites.filter((it) => it.troubles.includes(key))])
    .filter(([, troubled]) => troubled.length).map((it) => troubleRow(...it));
  if (stats.library_away) troubles.unshift(libraryRow(["Away", "grave"], "The library", AWAY));
  if (stats.missing_videos) troubles.push(libraryRow(["Missing", "warn"], counted(stats.missing_videos, "file"), MISSING));
  update(byId("troubles"), troubles);
  byId("attention").hidden = !troubles.length;

  const sought = byId("find").value.trim().toLowerCase();
  const found = sites.filter((it) => nameOf(it).toLowerCase().includes(sought));
  const clients = new Map(stats.clients.map((it) => [it.client, it]));
  const shown = showsAll ? found : found.slice(0, ROWS_AT_FIRST);
  update(byId("clients"), shown.map((it) => siteRow(it, clients.get(it.client), stats.library_bytes)));
  byId("find").hidden = sites.length <= ROWS_AT_FIRST && !sought;
  byId("more").hidden = found.length <= ROWS_AT_FIRST;
  byId("more").textContent = showsAll ? "Show fewer" : `Show all ${found.length} sites`;
  byId("site-table").hidden = !found.length;
  byId("no-clients").hidden = found.length > 0;
  byId("no-clients").replaceChildren(...withCode(sought ? "No site has that name." : "None yet. At each site, run `xorcast client` with this server's address."));
}

byId("find").addEventListener("input", () => drawSites(latest));
byId("more").addEventListener("click", () => {
  showsAll = !showsAll;
  drawSites(latest);
});
