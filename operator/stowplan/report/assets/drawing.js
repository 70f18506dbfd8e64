"use strict";

const HOURS_A_MONTH = 730;
const byId = (id) => document.getElementById(id);
const number = (value, digits = 0) => value.toLocaleString("en", { maximumFractionDigits: digits }).replace(/^-0$/, "0");
const money = (value) => number(value, Math.abs(value) < 10 ? 3 : 2);
const monthly = (hourly) => number(hourly * HOURS_A_MONTH, Math.abs(hourly) * HOURS_A_MONTH < 10 ? 2 : 0);
const percent = (share) => `${number(100 * share, 1)}%`;
const counted = (count, noun) => `${number(count)} ${noun}${count === 1 ? "" : "s"}`;

// Strings are appended as text nodes, so a name from the cluster is never read as markup.
function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}
const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

// A list that grows a page at a time, so that its length costs nothing.
function pagedList(entries, row, page) {
  const list = html("ol", {});
  const more = html("button", { type: "button" });
  const grow = () => {
    list.append(...entries.slice(list.children.length, list.children.length + page).map(row));
    const left = entries.length - list.children.length;
    more.hidden = left === 0;
    more.textContent = `Show more (${number(left)} left)`;
  };
  more.addEventListener("click", grow);
  grow();
  return html("div", {}, list, more);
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
