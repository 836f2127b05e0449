// The picture of the link. Each packet is a column, striped in the colours of the titles that are XORed in it.
// Under it, each site's row has the colour that the site gets out. One packet at a time is worked out in full.

import { element } from "./common.js";
import { counted, showTitle } from "./show.js";

const KEPT_PACKETS = 70;
const MOST_SITES = 16;
// Long enough to read the sentence.
const EXPLAINED_FOR_MS = 3000;
// Turning by it keeps any number of hues far apart. The demo's clips are coloured by the same rule.
const GOLDEN_ANGLE = 137.5;

const hues = new Map();

export function colourOf(title) {
  if (!hues.has(title)) hues.set(title, (210 + hues.size * GOLDEN_ANGLE) % 360);
  return `hsl(${hues.get(title)} 65% 50%)`;
}

function coloured(tag, className, title) {
  const made = element(tag, { className, title: showTitle(title) });
  made.style.setProperty("--colour", colourOf(title));
  return made;
}

const chip = (part, isCancelled) => coloured("span", isCancelled ? "chip cancelled" : "chip", part.video);
const words = (text) => element("span", { className: "words" }, text);
const joined = (nodes, sign) => nodes.flatMap((node) => [sign(), node]).slice(1);
const partFor = (packet, site) => packet.parts.find((part) => part.clients.includes(site.client));

function decoding(packet, site) {
  const own = packet && partFor(packet, site);
  if (!own) return [];
  const others = packet.parts.filter((part) => part !== own).map((part) => chip(part, true));
  return [...(others.length ? [words("cancels "), ...joined(others, () => " "), words(", ")] : []), words("gets"), " ", chip(own)];
}

function sentence(packet, sites) {
  const served = new Set(packet.parts.flatMap((part) => part.clients));
  const site = sites.find((it) => served.has(it.client));
  if (!site) return `Packet ${packet.packet} was for a site that has left.`;
  const own = `a piece of ${showTitle(partFor(packet, site).video)}`;
  if (packet.parts.length === 1) return `Packet ${packet.packet} had nothing to share with: it carries only ${own}, for ${site.label}.`;
  return `Packet ${packet.packet} serves ${counted(served.size, "site")} at the size of one piece. ${site.label} has the other `
    + `${packet.parts.length > 2 ? `${packet.parts.length - 1} pieces` : "piece"} in its cache, cancels that, and is left with ${own}.`;
}

export class PacketPicture {
  constructor(parent) {
    Object.assign(this, { parent, packets: [], sites: [], chosen: null, chosenAtMs: -Infinity, isHeld: false });
    parent.classList.add("packets");
    // The picture stands still under the pointer, so that any packet can be looked at.
    parent.addEventListener("pointerover", ({ target }) => {
      const packet = target.closest(".lane span")?.packet;
      this.isHeld = Boolean(target.closest(".lane"));
      if (packet && packet !== this.chosen) this.choose(packet);
    });
    parent.addEventListener("pointerleave", () => { this.isHeld = false; });
  }

  // A site has the number by which packets name it, as `client`, and a `label`.
  add(packets, sites) {
    if (this.isHeld) return;
    const latest = this.packets.at(-1)?.packet ?? 0;
    const hasRestarted = packets.length && packets.at(-1).packet < latest;
    this.packets = (hasRestarted ? packets : [...this.packets, ...packets.filter((it) => it.packet > latest)]).slice(-KEPT_PACKETS);
    const isServed = (site) => this.packets.some((packet) => partFor(packet, site));
    this.sites = sites.length > MOST_SITES ? sites.filter(isServed).slice(0, MOST_SITES) : sites;
    if (performance.now() > this.chosenAtMs + EXPLAINED_FOR_MS || !this.chosen) this.choose(this.packets.at(-1));
    else this.draw();
  }

  choose(packet) {
    Object.assign(this, { chosen: packet, chosenAtMs: performance.now() });
    this.draw();
  }

  row(name, className, partsOf, sum) {
    const columns = this.packets.map((packet) => element(
      "span", { packet, className: packet === this.chosen ? "chosen" : "" },
      ...partsOf(packet).map((part) => coloured("i", "", part.video)),
    ));
    return [
      element("bdi", { className: "who", title: name }, name),
      element("div", { className: `lane ${className}` }, ...columns),
      element("div", { className: "sum" }, ...sum),
    ];
  }

  draw() {
    const { chosen, sites } = this;
    this.parent.style.setProperty("--parts", Math.max(1, ...this.packets.map((it) => it.parts.length)));
    this.parent.replaceChildren(
      ...this.row("The link", "link", (packet) => packet.parts, joined(chosen?.parts.map((part) => chip(part)) ?? [], () => words(" ⊕ "))),
      ...sites.flatMap((site) => this.row(site.label, "", (packet) => [partFor(packet, site)].filter(Boolean), decoding(chosen, site))),
      element("p", { className: "faint" }, chosen ? sentence(chosen, sites) : "No packet has been sent yet."),
    );
  }
}
