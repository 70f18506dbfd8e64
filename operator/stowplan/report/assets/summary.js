
function headline({ cost, whatIf, stranded, unreached, prices, overloaded }) {
  const saving = cost.before - cost.after;
  if (stranded) return `Outage: ${counted(stranded, "running pod")} would be left with no node`;
  if (saving > 0) return `Save ${prices.guessed ? "about " : ""}${monthly(saving)} a month, ${percent(saving / cost.before)} of the bill`;
  if (saving < 0 && !whatIf && !countSteps("bind") && overloaded) return `Relieving overloaded nodes costs ${monthly(-saving)} more a month`;
  if (saving < 0) return `${whatIf ? "This change" : "Running the waiting pods"} costs ${monthly(-saving)} more a month`;
  const [best] = facts.pinned;
  if (best?.hourlySaving) return `No saving yet, but ${monthly(best.hourlySaving)} a month is held back`;
  if (steps.length) return "The cost stays the same";
  return unreached ? "No step can be taken: see the notes" : "No step is worth taking";
}

// Like every percentage of money at the top, this one is of today's bill.
function bound({ cost: { before, after, lowerBound }, assumptions }) {
  if (lowerBound >= after) return `This is the best possible ${assumptions}.`;
  const share = before ? ` (${percent(Math.max((after - lowerBound) / before, 0.001))} of the bill)` : "";
  return `No plan saves more than a further ${monthly(after - lowerBound)} a month${share}, ${assumptions}.`;
}

function showSummary() {
  const { made, cost, nodes, unplaced, stranded } = facts;
  const [binds, evictions, releases] = ["bind", "evict", "release"].map(countSteps);
  const stateful = steps.filter((step) => step.stateful).length;
  const waiting = binds + Object.keys(unplaced).length;
  byId("made").textContent = new Date(made * 1000).toUTCString();
  byId("headline").textContent = headline(facts);
  byId("headline").classList.toggle("bad", stranded > 0);
  if (stranded) {
    byId("condition").textContent = "The bill after leaves out the work of those pods, so it is no saving.";
  } else if (releases) {
    byId("condition").textContent =
      `The bill falls only when the ${counted(releases, "emptied node")} ${releases === 1 ? "is" : "are"} removed, ` +
      "by a node autoscaler or by hand. Moving the pods alone saves nothing.";
  }
  if (!stranded) byId("bound").textContent = bound(facts);
  const figures = {
    "Monthly bill for nodes in use": `${monthly(cost.before)} → ${monthly(cost.after)}`,
    "Nodes in use": `${number(nodes.before)} → ${number(nodes.after)}`,
    [stateful ? `Moves (${number(stateful)} in StatefulSets)` : "Moves"]: number(countSteps("move")),
    ...(evictions && { Evictions: number(evictions) }),
    ...(waiting && { "Waiting pods placed": `${number(binds)} of ${number(waiting)}` }),
  };
  for (const [name, value] of Object.entries(figures)) {
    byId("figures").append(html("div", {}, html("dt", {}, name), html("dd", {}, value)));
  }
}

function showPrices({ prices, emptyNodes }) {
  byId("prices").textContent = `Prices: ${prices.summary.join(" ")}`;
  const names = Object.keys(emptyNodes.nodes);
  if (!names.length) return;
  byId("empty").append(
    `Not in that bill: ${monthly(emptyNodes.hourlyCost)} a month for ${counted(names.length, "node")} billed and not in use: `,
    ...names.slice(0, 5).flatMap((name, index) => [index ? ", " : "", nodeLink(name)]),
    names.length > 5 ? ` and ${number(names.length - 5)} more.` : ".",
  );
}

function pinnedRow({ cause, pods, example, remedy, hourlySaving }) {
  const action = remedy.startsWith("--") ? html("code", {}, remedy) : remedy;
  let advice = remedy ? ["Try ", action, ". Its saving was not worked out."] : [];
  if (hourlySaving === 0) advice = ["No saving was found from ", action, " alone."];
  if (hourlySaving) advice = ["To save it: ", action];
  const details = html(
    "div",
    {},
    html("div", {}, `${counted(pods, "pod")} ${pods === 1 ? "is" : "are"} held by `, html("strong", {}, cause)),
    html("div", { class: hourlySaving ? "remedy" : "quiet" }, ...advice),
    html("div", { class: "quiet" }, `For example, ${example}`),
  );
  return html("li", { class: "row" }, html("strong", {}, hourlySaving ? monthly(hourlySaving) : "–"), details);
}

function showResilience({ margins, rows, warnings }) {
  byId("resilience").hidden = false;
  byId("margins").textContent = margins;
  byId("resilience-rows").append(...rows.map((cells) => tableRow(...cells)));
  byId("resilience").append(...warnings.map((warning) => html("p", { class: "bad" }, warning)));
}

function showGpus({ rows, sentences }) {
  byId("gpu-key").hidden = byId("gpus").hidden = false;
  byId("gpu-rows").append(...rows.map((cells) => tableRow(...cells)));
  byId("gpus").append(pagedList(sentences, (sentence) => plainRow(sentence), 10));
}

function showNamespaces() {
  const { namespaces, idle } = facts.costByNamespace;
  const row = ([name, { before, after }]) => tableRow(name, monthly(before), monthly(after), monthly(after - before));
  const dearestFirst = Object.entries(namespaces).sort(([, a], [, b]) => b.before - a.before);
  byId("totals").append(row(["The whole bill", facts.cost]), row(["Idle: requested by no pod", idle]));
  byId("namespaces").append(paged(byId("namespace-rows"), dearestFirst, row, 10));
}

function showSplit({ packing, requests, nodeTypes }) {
  const parts = [packing, requests, nodeTypes];
  const share = (part, name) => (Object.hasOwn(part.namespaces, name) ? part.namespaces[name] : 0);
  const sum = (name) => parts.reduce((total, part) => total + share(part, name), 0);
  const row = (title, amount) => tableRow(title, ...parts.map((part) => (part.hourlySaving === null ? "not known" : monthly(amount(part)))));
  const names = [...new Set(parts.flatMap((part) => Object.keys(part.namespaces)))].sort((a, b) => sum(b) - sum(a));
  byId("split").hidden = false;
  byId("split-totals").append(tableRow("Shown by", ...parts.map((part) => part.flag ?? "this plan")), row("All", (part) => part.hourlySaving));
  byId("split").append(paged(byId("split-rows"), names, (name) => row(name, (part) => share(part, name)), 10));
}
