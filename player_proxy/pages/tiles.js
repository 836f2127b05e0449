// The tiles of titles and folders, and the arrow keys among them.

import { channelLink, folderLink, playLink } from "./addresses.js";
import { element } from "./common.js";
import { dropPosters, showPoster } from "./posters.js";
import { markOf } from "./progress.js";

// Browsers play more of these than they admit to.
const ASK_AS = { "video/x-matroska": "video/webm", "audio/x-matroska": "audio/webm", "video/quicktime": "video/mp4" };
// And admit to this one, which they cannot play as a file.
const NEVER = ["video/mp2t"];
const STREAM_FORMATS = { M3U8: "HLS", MPD: "DASH" };

const judge = document.createElement("video");
const drawn = new WeakMap();

export const canPlay = (title) => !NEVER.includes(title.type) && judge.canPlayType(ASK_AS[title.type] ?? title.type) !== "";
export const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;

export function showDuration(seconds) {
  const whole = Math.round(seconds);
  const [hours, minutes] = [Math.floor(whole / 3600), Math.floor(whole / 60) % 60];
  const twoDigits = (value) => String(value).padStart(2, "0");
  return `${hours ? `${hours}:${twoDigits(minutes)}` : minutes}:${twoDigits(whole % 60)}`;
}

function formatOf(title) {
  const suffix = title.path.split(".").pop().toUpperCase();
  return STREAM_FORMATS[suffix] ?? suffix;
}

function describeMark(mark) {
  if (!mark || mark.is_watched) return null;
  if (!mark.position_s) return "Up next";
  const left_s = mark.duration_s - mark.position_s;
  return left_s < 60 ? "Under a minute left" : `${Math.round(left_s / 60)} min left`;
}

function tile({ item, mark, isAway, detail }, onForget) {
  const isFolder = "title_count" in item;
  const art = element("div", { className: "art" });
  art.dataset.initial = [...item.name.match(/[\p{L}\p{N}]/u) ?? []].join("").toUpperCase();
  art.style.setProperty("--hue", [...item.path].reduce((hue, it) => (hue * 37 + it.codePointAt(0) * 47) % 360, 0));
  if (item.is_live) art.append(element("span", { className: "badge" }, "● Live"));
  else showPoster(art, item.poster);
  if (item.duration_s) art.append(element("span", { className: "badge" }, showDuration(item.duration_s)));
  if (mark?.is_watched) art.append(element("span", { className: "badge top" }, "✓ Watched"));
  else if (!isFolder && !canPlay(item)) art.append(element("span", { className: "badge top" }, "Needs VLC"));
  if (mark?.position_s) {
    const bar = art.appendChild(element("span", { className: "bar" }));
    bar.style.setProperty("--done", `${100 * mark.position_s / mark.duration_s}%`);
  }
  const href = (isFolder ? folderLink : item.is_live ? channelLink : playLink)(item.path);
  const made = element(
    "li", { className: isFolder ? "folder" : isAway ? "away" : "" },
    art,
    element("a", { className: "name", href, title: item.path }, element("bdi", {}, item.name)),
    element("p", { className: "detail" }, element("bdi", {}, detail)),
  );
  if (onForget) {
    const ariaLabel = `Remove ${item.name} from this row`;
    made.append(element("button", { className: "forget", ariaLabel, onclick: () => onForget(item.path) }, "✕"));
  }
  return made;
}

// Tiles that have not changed are left alone, and so keep their posters and the keyboard's focus.
export function drawTiles(list, items, { isOffline, showsPlace, onForget }) {
  const labelOf = (item) => `${item.place}/${item.name}`;
  const namesakes = new Map();
  for (const item of items) namesakes.set(labelOf(item), namesakes.has(labelOf(item)));
  const focused = list.contains(document.activeElement) && document.activeElement.href;
  items.forEach((item, at) => {
    const isFolder = "title_count" in item;
    const mark = isFolder || item.is_live ? null : markOf(item.path);
    const isAway = isOffline && !isFolder && !item.is_held;
    const details = isFolder ? [counted(item.title_count, "title")] : [
      isAway ? "Needs the server" : describeMark(mark), namesakes.get(labelOf(item)) && formatOf(item), showsPlace && item.place,
    ];
    const look = { item, mark, isAway, detail: details.filter(Boolean).join(" · ") };
    const [old, key] = [list.children[at], JSON.stringify(look)];
    if (old && drawn.get(old) === key) return;
    const made = tile(look, onForget);
    drawn.set(made, key);
    if (!old) return list.append(made);
    dropPosters(old);
    old.replaceWith(made);
    if (made.querySelector(".name").href === focused) made.querySelector(".name").focus({ preventScroll: true });
  });
  for (const surplus of [...list.children].slice(items.length)) {
    dropPosters(surplus);
    surplus.remove();
  }
}

export const shownLinks = () => [...document.querySelectorAll(".tiles .name")].filter((it) => it.offsetParent);

// The nearest tile in the next row that way, which may be of another list.
function acrossRows(links, at, step) {
  const box = (link) => link.parentElement.getBoundingClientRect();
  const from = box(links[at]);
  const isInRow = (link, top) => Math.abs(box(link).top - top) < 1;
  while (links[at] && isInRow(links[at], from.top)) at += step;
  let nearest = links[at];
  for (; links[at] && isInRow(links[at], box(nearest).top); at += step) {
    if (Math.abs(box(links[at]).left - from.left) < Math.abs(box(nearest).left - from.left)) nearest = links[at];
  }
  return nearest;
}

export function moveAmongTiles(event, above) {
  if (!event.key.startsWith("Arrow") || !event.target.matches(".tiles .name")) return;
  const links = shownLinks();
  const at = links.indexOf(event.target);
  const target = {
    ArrowLeft: () => links[at - 1],
    ArrowRight: () => links[at + 1],
    ArrowUp: () => acrossRows(links, at, -1) ?? above,
    ArrowDown: () => acrossRows(links, at, 1),
  }[event.key]();
  event.preventDefault();
  target?.focus({ preventScroll: true });
  target?.closest("li")?.scrollIntoView({ block: "nearest", inline: "nearest" });
}
