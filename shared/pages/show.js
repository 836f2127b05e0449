// How figures are put on the page.

import { element } from "./common.js";

export const showGain = (gain) => gain === null ? "–" : `${gain.toFixed(2)}×`;
export const showShare = (share) => `${Math.round(100 * share)}%`;
export const counted = (count, noun) => `${count.toLocaleString()} ${noun}${count === 1 ? "" : "s"}`;

export function showDuration(seconds) {
  const minutes = Math.round(seconds / 60);
  if (seconds < 90) return `${Math.round(seconds)} s`;
  if (minutes < 90) return `${minutes} min`;
  return minutes < 48 * 60 ? `${+(minutes / 60).toFixed(minutes < 600 ? 1 : 0)} h` : `${Math.round(minutes / 1440)} days`;
}

export function showTime(unixS, withSeconds = false) {
  return new Date(1000 * unixS).toLocaleTimeString([], { timeStyle: withSeconds ? "medium" : "short", hourCycle: "h23" });
}

// A manifest is called after its folder, since its own name is the same for every title.
export function showTitle(path) {
  const parts = path.split("/");
  if (parts.length > 1 && /\.(m3u8|mpd)$/i.test(path)) parts.pop();
  return parts.slice(-2).join(" / ");
}

// Text between backticks is a command or an option.
export const withCode = (text) => text.split("`").map((part, at) => at % 2 ? element("code", {}, part) : part);

export function setBar(bar, share, tone = "") {
  bar.className = `bar ${tone}`;
  bar.firstChild.style.width = `${100 * Math.min(1, Math.max(0, share))}%`;
  return bar;
}

export const bar = (share, tone) => setBar(element("div", {}, element("i")), share, tone);

// Leaves alone what has not changed, so that text can be selected and copied.
export function update(parent, children) {
  children.forEach((child, at) => {
    const old = parent.children[at];
    if (!old) parent.append(child);
    else if (!old.isEqualNode(child)) old.replaceWith(child);
  });
  while (parent.children.length > children.length) parent.lastElementChild.remove();
}
