// One site's tile. Its video comes from that site's own client, and keeps step with the site's player.

import { element } from "./common.js";
import { colourOf } from "./packets.js";
import { showTitle } from "./show.js";

const REPORT_EVERY_MS = 1000;
// Further behind than this, as after a time in a hidden tab, it would be another viewing.
const MOST_DRIFT_S = 8;

const showClock = (seconds) => `${Math.floor(seconds / 60)}:${String(Math.floor(seconds % 60)).padStart(2, "0")}`;

export class SiteTile {
  constructor(site, onSwitched) {
    const frame = element("iframe", { src: "assets/screen.html", title: `${site.label}'s video`, tabIndex: -1 });
    frame.onload = () => {
      this.video = frame.contentDocument.querySelector("video");
      this.video.onerror = () => this.cover("This browser cannot play it. VLC can.");
      this.draw(this.site);
    };
    this.curtain = element("p");
    this.what = element("bdi", { className: "what" });
    this.button = element("button", {
      onclick: () => fetch(`sites/${site.client}/${this.site.playing ? "stop" : "start"}`, { method: "POST" }).then(onSwitched),
    });
    this.address = element("input", { readOnly: true, onfocus: () => this.address.select() });
    this.root = element(
      "section", { className: "card site" },
      element("div", { className: "screen" }, frame, this.curtain),
      element("div", { className: "line" }, element("b", {}, site.label), this.what, this.button),
      element("label", { className: "line", title: "Open this address in VLC" }, "VLC", this.address),
    );
    setInterval(() => this.report(), REPORT_EVERY_MS);
  }

  draw(site) {
    this.site = site;
    this.root.classList.toggle("stopped", !site.playing);
    this.root.style.setProperty("--colour", colourOf(site.title));
    this.button.textContent = site.playing ? "Stop" : "Start";
    this.button.ariaLabel = `${this.button.textContent} ${site.label}`;
    const address = site.url ? `${site.url}/videos/${site.title.split("/").map(encodeURIComponent).join("/")}` : "";
    if (this.address.value !== address) this.address.value = address;
    const isShown = this.viewer && this.video.readyState;
    this.what.textContent = `${showClock(isShown ? this.video.currentTime : site.position_s)} · ${showTitle(site.title)}`;
    if (!this.video) return;
    if (!site.playing || !site.url) this.cover(site.url ? "Stopped" : "It has no port on this machine");
    else if (this.turn !== site.turn || (isShown && site.position_s > this.video.currentTime + MOST_DRIFT_S)) this.play(address);
  }

  play(address) {
    Object.assign(this, { turn: this.site.turn, viewer: crypto.getRandomValues(new Uint32Array(2)).join("-") });
    this.curtain.textContent = "";
    // The first seconds are in every cache, so a viewing that has only just begun is shown from its start.
    this.video.src = `${address}?viewer=${this.viewer}#t=${this.site.position_s < 2 ? 0 : Math.floor(this.site.position_s)}`;
    this.video.play().catch(() => {});
  }

  cover(text) {
    this.curtain.textContent = text;
    if (!this.site.playing) this.turn = null;
    if (!this.viewer) return;
    this.viewer = null;
    this.video.removeAttribute("src");
    this.video.load();
  }

  // So that the site hands over bytes at the pace of play, however much a browser would take.
  report() {
    const { video, viewer } = this;
    if (!viewer || !video.readyState) return;
    const body = JSON.stringify({ position_s: video.currentTime, paused: video.paused, waiting: video.readyState < video.HAVE_FUTURE_DATA });
    fetch(`${this.site.url}/viewers/${viewer}`, { method: "PUT", body }).catch(() => {});
  }
}
