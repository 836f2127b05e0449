// Tells a viewer of the sounds and subtitles in a file that the browser does not play.

import { pageUrl } from "./addresses.js";

// By FFmpeg's name: what people call it, and what browsers do. Those that play a file play its other codecs.
const RARE_SOUNDS = {
  ac3: ["AC-3", "ac-3"],
  eac3: ["E-AC-3", "ec-3"],
  dts: ["DTS", "dtsc"],
  truehd: ["TrueHD", "mlpa"],
  alac: ["ALAC", "alac"],
  mp2: ["MP2", "mp2"],
};

// Empty if the browser leaves nothing out.
export async function describeHiddenTracks({ path }, video) {
  const tracks = await fetch(pageUrl(`browse/tracks?path=${encodeURIComponent(path)}`)).then((answer) => answer.json()).catch(() => []);
  const sounds = tracks.filter(({ type }) => type === "audio");
  const [name, codec] = RARE_SOUNDS[sounds[0]?.codec] ?? [];
  const isSilent = codec && !video.canPlayType(`audio/mp4; codecs="${codec}"`);
  const inside = [sounds.length > 1 && "another sound track", tracks.length > sounds.length && "subtitles"].filter(Boolean);
  return [
    isSilent && `This browser cannot play the sound, which is ${name}.`,
    inside.length && `The file has ${inside.join(" and ")} inside, which this page cannot offer.`,
  ].filter(Boolean).join(" ");
}
