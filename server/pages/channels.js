// The list of live channels. It shows only while there are any.

import { byId, element, showBytes } from "./common.js";
import { counted, showDuration, update } from "./show.js";

const TONES = { "on air": "good", idle: "quiet", starting: "note", "in trouble": "grave" };
const NAMES_SHOWN = 6;

function showSites(names, doing) {
  const more = names.length > NAMES_SHOWN ? ` and ${counted(names.length - NAMES_SHOWN, "more site")}` : "";
  return names.length ? `${doing}: ${names.slice(0, NAMES_SHOWN).join(", ")}${more}. ` : "";
}

function channelRow({ name, state, problem, renditions, live_sites, catch_up_sites, delay_s, catch_up_s, catch_up_bytes }) {
  const sites = showSites(live_sites, "Live") + showSites(catch_up_sites, "Catching up");
  const facts = [
    delay_s !== null && !problem && `${delay_s.toFixed(1)} s from the source to the link`,
    catch_up_s && `${showDuration(catch_up_s)} of catch-up, ${showBytes(catch_up_bytes)}`,
    renditions > 1 && counted(renditions, "rendition"),
  ];
  return element(
    "li", {},
    element("span", { className: `badge ${TONES[state]}` }, state[0].toUpperCase() + state.slice(1)),
    element("p", { className: "who" }, element("bdi", {}, name)),
    element("p", {}, problem ?? (sites || "Nobody is watching, so nothing of it crosses the link.")),
    element("p", { className: "faint" }, facts.filter(Boolean).join(" · ")),
  );
}

export function drawChannels({ channels }) {
  byId("channels").hidden = !channels.length;
  update(byId("channel-rows"), channels.map(channelRow));
}
