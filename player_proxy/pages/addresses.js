// Every address is relative to the page, which may lie under any path of a reverse proxy.

export const encodePath = (path) => path.split("/").map(encodeURIComponent).join("/");
// Without the password that the page's own address may have, with which a browser refuses to fetch.
export const pageUrl = (path) => new URL(path, location.origin + location.pathname).href;

export const playLink = (path) => `#play=${encodeURIComponent(path)}`;
export const folderLink = (path) => (path ? `#folder=${encodeURIComponent(path)}` : "#");
export const channelLink = (name) => `#channel=${encodeURIComponent(name)}`;
export const vlcLink = ({ path, is_live }) => `${is_live ? "channels.m3u?name" : "playlist.m3u?title"}=${encodeURIComponent(path)}`;
export const mediaUrl = ({ path, is_live }) => pageUrl(is_live ? `channels/${encodePath(path)}.m3u8` : `videos/${encodePath(path)}`);
export const titleQuery = (path) => `browse/title?path=${encodeURIComponent(path)}`;
