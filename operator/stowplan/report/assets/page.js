
function waitingRow({ pods, why, remedies }) {
  const others = html("details", {}, html("summary", {}, `and ${number(pods.length - 1)} more`), pods.slice(1).join(", "));
  return plainRow(
    html("strong", {}, pods[0]),
    `: ${why}`,
    pods.length > 1 ? others : "",
    ...remedies.map((remedy) => html("div", { class: "remedy" }, `Would help: ${remedy}`)),
  );
}

function showList(id, entries, row, page) {
  if (!entries.length) return;
  byId(id).hidden = false;
  byId(id).append(pagedList(entries, row, page));
}

showSummary();
showPrices(facts);
showList("unlock", facts.stranded ? [] : facts.pinned, pinnedRow, 4);
for (const [title, lines] of Object.entries(facts.sections)) {
  byId("sections").append(html("section", {}, html("h2", {}, title), pagedList(lines, (line) => plainRow(line), 10)));
}
if (facts.gpusInWords) showGpus(facts.gpusInWords);
if (facts.resilienceInWords) showResilience(facts.resilienceInWords);
byId("use").textContent = facts.useInWords.map((line) => `Use of CPU and memory: ${line}`).join(" ");
if (facts.savings) showSplit(facts.savings);
showNamespaces();
showFleet();
showGain();
showList("unplaced", facts.waiting, waitingRow, 10);
showList("curves", facts.curves, dayCurve, 12);
showSteps();
showList("notes", facts.notes, (note) => plainRow(note), 20);
