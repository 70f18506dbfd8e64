"use strict";

const HOURS_A_MONTH = 730;
const byId = (id) => document.getElementById(id);
const facts = JSON.parse(byId("facts").textContent);

const number = (value, digits = 0) => value.toLocaleString("en", { maximumFractionDigits: digits }).replace(/^-0$/, "0");
const percent = (share) => `${(100 * share).toFixed(1)}%`;
const counted = (count, noun) => `${number(count)} ${noun}${count === 1 ? "" : "s"}`;

// Every sum on the page is for a month, and has the same number of decimals.
const decimals = Math.max(facts.cost.before, facts.cost.after) * HOURS_A_MONTH < 100 ? 2 : 0;
const moneyFormat = new Intl.NumberFormat("en", {
  style: "currency",
  currency: facts.currency,
  minimumFractionDigits: decimals,
  maximumFractionDigits: decimals,
  signDisplay: "negative",
});
const monthly = (hourly) => moneyFormat.format(hourly * HOURS_A_MONTH);

// Strings are appended as text nodes, so a name from the cluster is never read as markup.
function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}
const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
const plainRow = (...children) => html("li", { class: "plain" }, ...children);
const tableRow = (title, ...cells) =>
  html("tr", {}, html("th", { scope: "row" }, title), ...cells.map((cell) => html("td", {}, cell)));

// Fills `list` a page at a time, so that its length costs nothing. Returns the button for more.
function paged(list, entries, row, page) {
  const more = html("button", { type: "button", class: "more" });
  let wanted = page;
  const showFirst = (count) => {
    while (list.children.length > count) list.lastChild.remove();
    for (const entry of entries.slice(list.children.length, count)) list.append(row(entry));
    more.hidden = count >= entries.length;
    more.textContent = `Show more (${number(entries.length - list.children.length)} left)`;
  };
  more.addEventListener("click", () => showFirst((wanted += page)));
  more.addEventListener("printing", ({ detail }) => showFirst(detail ? entries.length : wanted));
  showFirst(wanted);
  return more;
}

function pagedList(entries, row, page) {
  const list = html("ol", {});
  return html("div", {}, list, paged(list, entries, row, page));
}

// Paper has no buttons, so a list is printed whole, or not at all.
for (const [event, detail] of [["beforeprint", true], ["afterprint", false]]) {
  addEventListener(event, () => {
    for (const more of document.querySelectorAll(".more:not(.screen-only *)")) {
      more.dispatchEvent(new CustomEvent("printing", { detail }));
    }
  });
}

// Draws now, and again when the width or the colour scheme changes.
function keepDrawn(element, draw) {
  let width = element.clientWidth;
  new ResizeObserver(() => {
    if (element.clientWidth === width) return;
    width = element.clientWidth;
    requestAnimationFrame(draw);
  }).observe(element);
  matchMedia("(prefers-color-scheme: dark)").addEventListener("change", draw);
  draw();
}
