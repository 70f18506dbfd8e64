
function showSummary({ made, cost, nodes, steps, unplaced, whatIf }) {
  const saving = cost.before - cost.after;
  const count = (action) => steps.filter((step) => step.action === action).length;
  byId("made").textContent = new Date(made * 1000).toUTCString();
  if (saving > 0) {
    byId("headline").textContent = `Save ${percent(saving / cost.before)}: ${monthly(saving)} a month`;
  } else if (saving < 0) {
    const cause = whatIf ? "This change" : "Running the waiting pods";
    byId("headline").textContent = `${cause} costs ${monthly(-saving)} more a month`;
  } else {
    byId("headline").textContent = steps.length ? "The cost stays the same" : "No step is worth taking";
  }
  byId("bound").textContent =
    cost.lowerBound >= cost.after
      ? "This is the best possible: no plan that places these pods costs less."
      : `Proved: no plan that places these pods costs less than ${money(cost.lowerBound)} an hour, ` +
        `so at most ${percent(Math.max(1 - cost.lowerBound / cost.after, 0.001))} more can be saved.`;
  const figures = {
    "Cost an hour": `${money(cost.before)} → ${money(cost.after)}`,
    "Nodes in use": `${number(nodes.before)} → ${number(nodes.after)}`,
    Moves: number(count("move")) + (count("evict") ? `, and ${counted(count("evict"), "eviction")}` : ""),
    "Waiting pods placed": `${number(count("bind"))} of ${number(count("bind") + Object.keys(unplaced).length)}`,
  };
  for (const [name, value] of Object.entries(figures)) {
    byId("figures").append(html("div", {}, html("dt", {}, name), html("dd", {}, value)));
  }
}

function blockerRow({ who, why, remedy, price, nodes, alone }) {
  const names = nodes.slice(0, 3).join(", ") + (nodes.length > 3 ? ", …" : "");
  const shared = alone < nodes.length ? `, ${number(nodes.length - alone)} with other blockers` : "";
  const details = html(
    "div",
    {},
    html("div", {}, html("strong", {}, who), `: ${why}`),
    html("div", { class: "remedy" }, remedy && `To lift it: ${remedy}`),
    html("div", { class: "quiet" }, `Keeps ${counted(nodes.length, "node")} (${names})${shared}`),
  );
  return html("li", { class: "row" }, html("strong", {}, monthly(price)), details);
}

function showSteps(steps) {
  const entries = steps.map(({ action, pod, node, from, to }, index) => {
    const rest = [pod ?? node, from && `from ${from}`, to && `to ${to}`].filter(Boolean).join(" ");
    return { index, action, rest, words: `${action} ${rest}`.toLowerCase() };
  });
  const row = ({ index, action, rest }) =>
    html(
      "li",
      { class: "row" },
      html("span", { class: "quiet" }, number(index + 1)),
      html("span", {}, html("strong", {}, action), ` ${rest}`),
    );
  const search = () => {
    const wanted = byId("search").value.toLowerCase().split(/\s+/);
    const found = entries.filter(({ words }) => wanted.every((word) => words.includes(word)));
    byId("found").textContent = `${number(found.length)} of ${counted(entries.length, "step")}`;
    byId("step-list").replaceChildren(pagedList(found, row, 50));
  };
  byId("search").addEventListener("input", search);
  search();
}

function showList(id, entries, row, page) {
  if (!entries.length) return;
  byId(id).hidden = false;
  byId(id).append(pagedList(entries, row, page));
}

const facts = JSON.parse(byId("facts").textContent);
const plainRow = (...children) => html("li", { class: "plain" }, ...children);
showSummary(facts);
for (const [title, lines] of Object.entries(facts.sections)) {
  byId("sections").append(html("section", {}, html("h2", {}, title), pagedList(lines, (line) => plainRow(line), 10)));
}
showFleet(facts);
showGain(facts);
showList("blockers", facts.blockers, blockerRow, 10);
if (!facts.blockers.length) byId("blockers").append(html("p", {}, "None found: the other nodes lack the room."));
showList("unplaced", Object.entries(facts.unplaced), ([pod, why]) => plainRow(html("strong", {}, pod), `: ${why}`), 10);
showList("curves", facts.curves, dayCurve, 12);
showSteps(facts.steps);
showList("notes", facts.notes, (note) => plainRow(note), 20);
