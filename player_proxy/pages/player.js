// Plays one title: from where it was left, with its subtitles, and on to the next episode.

import { encodePath, mediaUrl, pageUrl, playLink, vlcLink } from "./addresses.js";
import { byId, element, showBytes } from "./common.js";
import { markOf, notePosition } from "./progress.js";
import { canPlay, drawTiles, showDuration } from "./tiles.js";
import { describeHiddenTracks } from "./tracks.js";

const REPORT_EVERY_MS = 1000;
const NEXT_AFTER_S = 10;
const SKIP_S = 10;
const SUBTITLES_KEY = "xorcast subtitles";
const OFF = "Off";

const video = byId("video");
let title = null;
let viewer = null;
let isOffline = false;
let awaitsServer = false;
let reporting = Promise.resolve();
let countdown = null;

// One at a time, so that an old report cannot overtake a new one.
function report() {
  reporting = reporting.then(() => viewer && !title.is_live && fetch(pageUrl(`viewers/${viewer}`), {
    method: "PUT",
    signal: AbortSignal.timeout(2 * REPORT_EVERY_MS),
    body: JSON.stringify({
      position_s: video.currentTime,
      speed: video.playbackRate || 1,
      paused: video.paused,
      waiting: video.readyState < video.HAVE_FUTURE_DATA,
    }),
  })).catch(() => {}); // The proxy's own clock runs on without it.
}

function savePosition() {
  const duration_s = Number.isFinite(video.duration) ? video.duration : title?.duration_s;
  if (viewer && !title.is_live && video.readyState && duration_s) notePosition(title, video.currentTime, duration_s);
}

function showNotice(text, ...links) {
  byId("notice").replaceChildren(text ?? "", ...links);
  byId("notice").hidden = !text;
}

// A browser plays on without the tracks that it cannot use, and reports nothing.
async function noteHiddenTracks(shown) {
  const text = await describeHiddenTracks(shown, video);
  if (text && title === shown && viewer) showNotice(`${text} `, element("a", { href: vlcLink(shown) }, "Open in VLC"));
}

// Covers the picture with a message and what can be done. With no text, it uncovers it.
function showCurtain(text, ...actions) {
  clearInterval(countdown);
  const hadFocus = byId("screen").contains(document.activeElement);
  byId("curtain").hidden = !text;
  byId("curtain-text").textContent = text ?? "";
  byId("curtain-actions").replaceChildren(...actions);
  video.controls = !text;
  if (text && document.fullscreenElement === video) document.exitFullscreen();
  if (hadFocus) (actions[0] ?? video).focus({ preventScroll: true });
}

const action = (label, onclick) => element("button", { className: "button", onclick }, label);
const firstAction = (label, href) => element("a", { className: "button first", href }, label);

function unload() {
  savePosition();
  viewer = null;
  video.removeAttribute("src");
  video.replaceChildren();
  video.load();
}

function offerVlc(cause, ...actions) {
  unload();
  for (const id of ["speed-label", "subtitles-label", "restart", "in-vlc"]) byId(id).hidden = true;
  showCurtain(cause, firstAction("Open in VLC", vlcLink(title)), ...actions);
}

function awaitServer() {
  unload();
  awaitsServer = true;
  showCurtain("The server is away, and this site has only part of this title. It will play when the server is back.");
}

// `pt-BR.forced` reads "Brazilian Portuguese forced".
function describeSubtitles(label) {
  const names = new Intl.DisplayNames(["en"], { type: "language", fallback: "none" });
  const [first, ...rest] = label.split(".");
  const language = /^[a-z]{2,3}(-([a-z]{2}|[a-z]{4}))?$/i.test(first) && names.of(first);
  return [language || first, ...rest].join(" ") || "On";
}

function preferredSubtitles(choice) {
  try {
    if (choice) localStorage.setItem(SUBTITLES_KEY, choice);
    return localStorage.getItem(SUBTITLES_KEY);
  } catch {
    return null; // Storage is turned off.
  }
}

function showChosenSubtitles() {
  video.querySelectorAll("track").forEach(({ track }, at) => {
    track.mode = at + 1 === byId("subtitles").selectedIndex ? "showing" : "disabled";
  });
}

function addSubtitles() {
  const labels = [OFF, ...title.subtitles.map((it) => describeSubtitles(it.label))];
  const preferredAt = labels.indexOf(preferredSubtitles());
  const chosenAt = preferredAt < 0 ? 1 : preferredAt;
  video.append(...title.subtitles.map(({ path }, at) => element("track", {
    kind: "subtitles",
    label: labels[at + 1],
    src: pageUrl(`subtitles/${encodePath(path)}`),
    onerror: (event) => event.target.isConnected && showNotice(`The subtitles in ${path} cannot be read.`),
  })));
  byId("subtitles").replaceChildren(...labels.map((label, at) => element("option", { selected: at === chosenAt }, label)));
  byId("subtitles-label").hidden = !title.subtitles.length;
  showChosenSubtitles();
}

function start() {
  awaitsServer = false;
  showCurtain(null);
  showNotice(null);
  if (!canPlay(title)) return offerVlc("This browser cannot play this format, but VLC can.");
  const position_s = title.is_live ? 0 : markOf(title.path)?.position_s ?? 0;
  byId("speed-label").hidden = Boolean(title.is_live);
  byId("in-vlc").hidden = false;
  Object.assign(byId("restart"), { hidden: !position_s, title: `Resumed at ${showDuration(position_s)}` });
  if (isOffline && !title.is_held) return awaitServer();
  viewer = crypto.getRandomValues(new Uint32Array(3)).join("-");
  addSubtitles();
  video.defaultPlaybackRate = video.playbackRate = title.is_live ? 1 : Number(byId("speed").value);
  video.src = mediaUrl(title) + (title.is_live ? "" : `?viewer=${viewer}&speed=${video.playbackRate}`);
  video.onloadedmetadata = () => { if (position_s) video.currentTime = position_s; };
  video.play().catch(() => {}); // Where the browser wants a click first, its play button shows.
}

function drawNext() {
  byId("following").hidden = !title.next;
  byId("following-heading").textContent = title.is_series ? "Next episode" : "Next in this folder";
  drawTiles(byId("next"), title.next ? [title.next] : [], { isOffline, showsPlace: title.next?.place !== title.place });
}

// Only an episode follows by itself: a film that nobody watches would cross the link for nothing.
function offerNext() {
  if (!title.is_series) return;
  const link = playLink(title.next.path);
  // The curtain would end the full screen, which only a click can bring back.
  if (document.fullscreenElement) return location.assign(link);
  let left_s = NEXT_AFTER_S;
  const goOn = firstAction(`Play now (${left_s})`, link);
  goOn.ariaLabel = "Play now";
  showCurtain(`Next: ${title.next.name}`, goOn, action("Stay here", () => showCurtain(null)));
  countdown = setInterval(() => {
    goOn.textContent = `Play now (${--left_s})`;
    if (!left_s) location.assign(link);
  }, 1000);
}

export function stop() {
  unload();
  showCurtain(null);
  title = null;
  awaitsServer = false;
  byId("player").hidden = true;
}

export function play(chosen) {
  unload();
  title = chosen;
  document.title = byId("now-playing").textContent = title.name;
  byId("in-vlc").href = vlcLink(title);
  byId("address").value = mediaUrl(title);
  const cached = Math.round(100 * (title.bytes ? title.cached_bytes / title.bytes : 1));
  const facts = title.is_live ? "live · add ?behind=600 to its address to watch ten minutes late" : `${showBytes(title.bytes)} · ${cached}% is cached at this site`;
  byId("file-facts").replaceChildren(element("bdi", {}, title.path), ` · ${facts}`);
  byId("subtitles-label").hidden = true;
  byId("player").hidden = false;
  // First, since what follows makes the browser lay out the page.
  start();
  drawNext();
  scrollTo(0, 0);
  (byId("curtain-actions").firstElementChild ?? video).focus({ preventScroll: true });
}

export function setOffline(value) {
  isOffline = value;
  if (!title) return;
  drawNext();
  if (awaitsServer && !isOffline) start();
}

export function onPlayerKey(event) {
  if (!viewer) return;
  const act = {
    k: () => (video.paused ? video.play().catch(() => {}) : video.pause()),
    j: () => { video.currentTime -= SKIP_S; },
    l: () => { video.currentTime += SKIP_S; },
    m: () => { video.muted = !video.muted; },
    f: () => (document.fullscreenElement ? document.exitFullscreen() : video.requestFullscreen?.()),
    n: () => title.next && location.assign(playLink(title.next.path)),
  }[event.key];
  if (!act) return;
  event.preventDefault();
  act();
}

for (const event of ["play", "playing", "pause", "seeking", "waiting", "ratechange"]) video.addEventListener(event, report);
for (const event of ["pause", "seeked", "ended"]) video.addEventListener(event, savePosition);
addEventListener("pagehide", savePosition);
setInterval(() => {
  report();
  if (!video.paused) savePosition();
}, REPORT_EVERY_MS);

video.addEventListener("ended", offerNext);
video.addEventListener("play", () => viewer && showCurtain(null));
video.addEventListener("ratechange", () => {
  const speed = byId("speed");
  if (![...speed.options].some((it) => Number(it.value) === video.playbackRate)) speed.append(element("option", {}, video.playbackRate));
  speed.value = video.playbackRate;
});
// The browser's own menu can choose subtitles too. So does Chromium itself as it loads, which is undone.
video.textTracks.addEventListener("change", () => {
  if (!video.played.length) return showChosenSubtitles();
  const choice = byId("subtitles");
  const showing = [...video.querySelectorAll("track")].flatMap(({ track }, at) => (track.mode === "showing" ? [at + 1] : []));
  if (!video.textTracks.length) return;
  choice.selectedIndex = showing.find((at) => at !== choice.selectedIndex) ?? showing[0] ?? 0;
  if (showing.length > 1) showChosenSubtitles();
});
video.onerror = () => {
  if (!viewer) return;
  if (isOffline && !title.is_held) awaitServer();
  else if (video.error.code === video.error.MEDIA_ERR_NETWORK) offerVlc("The stream broke off.", action("Try again", start));
  else offerVlc("This browser cannot play this file. VLC plays more kinds.", action("Try again", start));
};
// A browser that lacks the picture's codec plays the sound alone, and reports no error.
video.onloadeddata = () => {
  if (!video.videoWidth && !title.type.startsWith("audio/")) {
    showNotice("There is no picture that this browser can show. If you expect one, open it in VLC.");
  } else if (!title.is_live) noteHiddenTracks(title);
};
byId("restart").onclick = () => {
  video.currentTime = 0;
  video.focus();
  byId("restart").hidden = true;
};
byId("subtitles").onchange = (event) => {
  preferredSubtitles(event.target.value);
  showChosenSubtitles();
};
byId("speed").onchange = (event) => { video.playbackRate = Number(event.target.value); };
byId("address").onfocus = (event) => event.target.select();
