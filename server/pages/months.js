// What crossed the link in each month, with a column for each day.

import { byId, element, showBytes } from "./common.js";
import { update } from "./show.js";

const totalOf = (day) => day.sent_bytes + day.fill_bytes;

function column(date, day, mostBytes) {
  const piece = (tone, bytes) => {
    const made = element("i", { className: tone });
    made.style.height = `${100 * bytes / mostBytes}%`;
    return made;
  };
  const title = `${date}: ${showBytes(totalOf(day))}, of which ${showBytes(day.fill_bytes)} filling`;
  const made = element("span", { title }, piece("note", day.fill_bytes), piece("good", day.sent_bytes));
  made.style.gridColumn = Number(date.slice(8));
  return made;
}

export function drawMonths(days) {
  const entries = Object.entries(days);
  const mostBytes = Math.max(1, ...Object.values(days).map(totalOf));
  const months = [...new Set(entries.map(([date]) => date.slice(0, 7)))].reverse();
  update(byId("months"), months.map((month) => {
    const own = entries.filter(([date]) => date.startsWith(month));
    const name = new Date(`${month}-15`).toLocaleDateString([], { month: "short", year: "numeric" });
    const total = showBytes(own.reduce((sum, [, day]) => sum + totalOf(day), 0));
    const columns = element("div", {}, ...own.map((entry) => column(...entry, mostBytes)));
    return element("li", {}, element("span", {}, name), element("b", {}, total), columns);
  }));
}
