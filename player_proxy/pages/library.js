// Shows what the address asks for: #folder=PATH, #search=WORDS, #held, #play=PATH or #channel=NAME.

import { folderLink, titleQuery } from "./addresses.js";
import { byId, element, getJson, repeat, showBytes } from "./common.js";
import { onPlayerKey, play, setOffline, stop } from "./player.js";
import { retryPosters } from "./posters.js";
import { forget, unfinished } from "./progress.js";
import { counted, drawTiles, moveAmongTiles, shownLinks } from "./tiles.js";

const POLL_EVERY_MS = 2000;
// While the server scans, a large library is listed less often.
const RELIST_MS_PER_FILE = 1;
const MOST_UNFINISHED = 12;

let site = { offline: false, revision: null, channels: [] };
let listed = { revision: null, at_ms: -Infinity };
// What is on show. An answer that comes for an earlier view is dropped.
let view = null;
let beforeSearch = "#";
// How far each list was scrolled and which tile was opened, for when the viewer comes back.
const visits = new Map();

function showStatus(...parts) {
  const status = byId("status");
  if (status.textContent !== parts.map((it) => it.textContent ?? it).join("")) status.replaceChildren(...parts);
  status.hidden = !parts.length;
}

function showSiteStatus() {
  if (!site.revision) showStatus("This site has not reached its server yet. The library will appear when it has.");
  else if (!site.offline) showStatus();
  else showStatus("The server is away. Until it is back, only titles that this site holds in full can play. ", element("a", { href: "#held" }, "Show those"));
}

function showFailure() {
  listed = { revision: null, at_ms: -Infinity };
  showStatus("This site's library does not answer. Check your connection; the page keeps trying.");
}

function showTrail(folders) {
  const links = folders.map((it) => element("a", { href: folderLink(it.path) }, element("bdi", {}, it.name)));
  if (byId("trail").textContent !== links.map((it) => it.textContent).join("")) byId("trail").replaceChildren(...links);
}

const TOP = { path: "", name: "All titles" };
const isTop = (query) => `${query}` === "";
const plays = (query) => query.has("play") || query.has("channel");
const asTitle = (name) => ({ is_live: true, name, path: name, type: "application/vnd.apple.mpegurl", subtitles: [], trail: [] });
const findChannel = (name) => site.channels.includes(name) && asTitle(name);

function describeList({ query, trail }) {
  if (query.has("play")) return ["Not found", "The library has no such title. It may have been moved or renamed."];
  if (query.has("channel")) return ["Not found", "There is no such channel."];
  if (query.has("search")) return [`Results for “${query.get("search")}”`, "No title matches."];
  if (query.has("held")) return ["Titles that play without the server", "This site holds no title in full."];
  if (trail.length) return [trail.at(-1).name, ""];
  return query.get("folder") ? ["Not found", "The library has no such folder."] : [TOP.name, "The library has no videos yet."];
}

function drawList() {
  const { query, items, count, resumable, trail } = view;
  const [heading, whenEmpty] = describeList(view);
  const isFlat = query.has("search") || query.has("held");
  stop();
  byId("browser").hidden = false;
  byId("heading").textContent = heading;
  document.title = isTop(query) ? "xorcast library" : heading;
  showTrail(isTop(query) ? [] : [TOP, ...trail.slice(0, -1)]);
  byId("count").textContent = count ? counted(count, isFlat ? "title" : "item") : "";
  Object.assign(byId("nothing"), { textContent: whenEmpty, hidden: count > 0 });
  byId("live").hidden = !isTop(query) || !site.channels.length;
  drawTiles(byId("channels"), site.channels.map(asTitle), { isOffline: site.offline });
  byId("unfinished").hidden = !resumable.length;
  drawTiles(byId("resumable"), resumable, { isOffline: site.offline, showsPlace: true, onForget });
  drawTiles(byId("titles"), items, { isOffline: site.offline, showsPlace: isFlat });
  byId("more").hidden = items.length >= count;
  // It tells only of changes, and the end may still be near.
  nearEnd.unobserve(byId("more"));
  nearEnd.observe(byId("more"));
}

function onForget(path) {
  forget(path);
  view.resumable = view.resumable.filter((it) => it.path !== path);
  drawList();
  shownLinks()[0]?.focus();
}

async function fetchTiles(query, items, atLeast) {
  for (;;) {
    const { tiles, count, trail } = await getJson(`browse/tiles?${query}&start=${items.length}`);
    items = [...items, ...tiles];
    if (!tiles.length || items.length >= Math.min(atLeast, count)) return { items, count, trail };
  }
}

async function fetchResumable() {
  const titles = await Promise.all(unfinished().slice(0, MOST_UNFINISHED).map((path) => getJson(titleQuery(path))));
  return titles.filter(Boolean);
}

// Gives whether the list was drawn.
async function load(wanted, atLeast) {
  const { query } = wanted;
  if (plays(query)) {
    const title = query.has("channel") ? findChannel(query.get("channel")) : await getJson(titleQuery(query.get("play")));
    if (view !== wanted || view.isPlaying) return false;
    if (title) {
      view.isPlaying = byId("browser").hidden = true;
      showTrail([TOP, ...title.trail]);
      play(title);
      return false;
    }
  } else {
    const [list, resumable] = await Promise.all([fetchTiles(query, [], atLeast), isTop(query) ? fetchResumable() : []]);
    if (view !== wanted) return false;
    Object.assign(view, list, { resumable });
  }
  drawList();
  return true;
}

async function showMore() {
  const wanted = view;
  const { items } = wanted;
  if (wanted.isGrowing || items.length >= wanted.count) return;
  wanted.isGrowing = true;
  const longer = await fetchTiles(wanted.query, items, 0).catch(showFailure);
  wanted.isGrowing = false;
  if (!longer || view !== wanted || view.items !== items) return;
  Object.assign(view, longer);
  drawList();
}

async function openAddress() {
  const query = new URLSearchParams(location.hash.slice(1));
  if (view?.items.length) visits.set(`${view.query}`, { length: view.items.length, top: scrollY, link: document.activeElement.href });
  // The position must be noted before the list shows it.
  if (view?.isPlaying && !plays(query)) stop();
  const isFirst = !view;
  const isTyping = document.activeElement === byId("search") && byId("search").value.trim() === (query.get("search") ?? "");
  if (!isTyping) byId("search").value = query.get("search") ?? "";
  if (!query.has("search")) beforeSearch = plays(query) ? "#" : location.hash || "#";
  view = { query, items: [], count: 0, trail: [], resumable: [] };
  const visit = isTyping ? null : visits.get(`${query}`);
  if (!site.revision || !await load(view, visit?.length ?? 0)) return;
  scrollTo(0, visit?.top ?? 0);
  if (!isTyping && !isFirst) (shownLinks().find((it) => it.href === visit?.link) ?? byId("heading")).focus({ preventScroll: true });
}

async function poll() {
  const before = site;
  site = await getJson("browse/state");
  showSiteStatus();
  const isDue = site.revision !== listed.revision && performance.now() > listed.at_ms + RELIST_MS_PER_FILE * site.files;
  setOffline(site.offline);
  if (site.revision && (isDue || site.offline !== before.offline || `${site.channels}` !== `${before.channels}`)) {
    listed = { revision: site.revision, at_ms: performance.now() };
    if (!view.isPlaying) await load(view, view.items.length);
    if (!site.offline) retryPosters();
  }
  if (byId("site").open) await describeSite();
}

async function describeSite() {
  const stats = await getJson("stats");
  const link = stats.mode === "shared" ? "on the shared link" : "on unicast, which saves nothing";
  const cache = `${showBytes(stats.cache_bytes)} cached${stats.ready || !stats.connected ? "" : " and filling"}`;
  byId("site-facts").textContent = `${cache}, ${stats.connected ? link : "and the server is out of reach"}.`;
}

const nearEnd = new IntersectionObserver((changes) => changes.at(-1).isIntersecting && showMore(), { rootMargin: "600px" });
const follow = () => openAddress().catch(showFailure);

// A whole search is one step of the browser's history.
byId("search").oninput = ({ target }) => {
  const words = target.value.trim();
  const address = words ? `#search=${encodeURIComponent(words)}` : beforeSearch;
  if (!words && !view.query.has("search")) return;
  history[view.query.has("search") ? "replaceState" : "pushState"](null, "", address);
  follow();
};

addEventListener("keydown", (event) => {
  if (event.ctrlKey || event.metaKey || event.altKey || !event.key) return;
  const search = byId("search");
  const isAtTop = [search, byId("heading"), document.body].includes(event.target) && !view.isPlaying;
  if (isAtTop && (event.key === "ArrowDown" || (event.key === "Enter" && event.target === search))) {
    event.preventDefault();
    shownLinks()[0]?.focus();
  } else if (event.target.matches("input, select")) {
    return;
  } else if (event.key === "/") {
    event.preventDefault();
    search.focus();
    search.select();
  } else if (event.key === "Escape" && !document.fullscreenElement) {
    byId("trail").lastElementChild?.click();
  } else {
    moveAmongTiles(event, search);
    onPlayerKey(event);
  }
});

byId("more").onclick = showMore;
byId("site").ontoggle = () => describeSite().catch(showFailure);
history.scrollRestoration = "manual";
onhashchange = follow;
follow();
repeat(poll, POLL_EVERY_MS, showFailure);
