
const steps = facts.steps.map((step, index) => ({ ...step, position: index + 1 }));
const countSteps = (action) => steps.filter((step) => step.action === action).length;

// Every word must match. After "from" or "to", a word must match that end of the step.
function findSteps(query) {
  const known = [...new Set(steps.map((step) => step.action)), ...nodeNames, ...podNames];
  let [found, end] = [steps, null];
  for (const word of wordsOf(query)) {
    if (!end && (word === "from" || word === "to")) {
      end = word;
      found = found.filter((step) => step[word]);
      continue;
    }
    const [matches, fields] = end ? [matcher(word, nodeNames), [end]] : [matcher(word, known), ["action", "pod", "node", "from", "to"]];
    found = found.filter((step) => fields.some((field) => matches(step[field])));
    end = null;
  }
  return found;
}

function stepRow({ position, action, pod, node, from, to, stateful, instanceType, zone, capacityType }) {
  const words = [` ${pod ?? node}`, ...(from ? [" from ", nodeLink(from)] : []), ...(to ? [" to ", nodeLink(to)] : [])];
  if (action === "launch") words.push(` (${[capacityType, instanceType, zone].filter(Boolean).join(", ")})`);
  return html(
    "li",
    { class: "row" },
    html("span", { class: "quiet" }, number(position)),
    html("span", {}, html("strong", {}, action), ...words, stateful ? " (StatefulSet)" : ""),
  );
}

function showSteps() {
  control("search", "", (query) => {
    const found = findSteps(query);
    byId("found").textContent = `${number(found.length)} of ${counted(steps.length, "step")}${query && ` match “${query}”`}`;
    byId("step-list").replaceChildren(pagedList(found, stepRow, 50));
  });
}
