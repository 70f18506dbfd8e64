
const fullness = (load) => (load.pods ? 1 + Math.max(load.cpu, load.memory) : 0);
const fleet = [...facts.fleet].sort(
  (a, b) => fullness(b.after) - fullness(a.after) || fullness(b.before) - fullness(a.before),
);
for (const [side, byName] of Object.entries(facts.gpusInWords?.nodes ?? {})) {
  for (const node of fleet) if (Object.hasOwn(byName, node.name)) node[side].gpus = byName[node.name];
}
let selectNode;

// The nodes before and after, on a canvas: thousands of elements would be slow.
function showFleet() {
  let selected = -1;
  const drawings = [["before", "Before"], ["after", "After"]].map(([side, title]) => {
    const canvas = byId(side);
    const draw = () => drawTiles(canvas, fleet.map((node) => node[side]), selected);
    const nodeAt = ({ offsetX, offsetY }) => {
      const { size, columns } = tileGrid(canvas, fleet.length);
      return offsetX < columns * size ? fleet[Math.floor(offsetY / size) * columns + Math.floor(offsetX / size)] : null;
    };
    byId(`${side}-title`).textContent = `${title}: ${number(fleet.filter((node) => node[side].pods).length)} in use`;
    keepDrawn(canvas, draw);
    canvas.addEventListener("pointermove", (event) => (canvas.title = nodeAt(event)?.name ?? ""));
    canvas.addEventListener("click", (event) => selectNode(nodeAt(event)?.name ?? ""));
    canvas.addEventListener("keydown", (event) => {
      const { columns } = tileGrid(canvas, fleet.length);
      const offset = { ArrowLeft: -1, ArrowRight: 1, ArrowUp: -columns, ArrowDown: columns }[event.key];
      if (!offset || event.altKey || event.metaKey) return;
      event.preventDefault();
      const next = fleet[selected < 0 ? 0 : selected + offset];
      if (next) selectNode(next.name);
    });
    return draw;
  });
  selectNode = choice("node", "", (name) => {
    selected = fleet.findIndex((node) => node.name === name);
    drawings.forEach((draw) => draw());
    byId("node").replaceChildren(...(selected < 0 ? [] : nodeDetails(fleet[selected])));
  });
  control("find-node", "", showFoundNodes);
  byId("find-node").addEventListener("keydown", ({ key }) => key === "Enter" && byId("node-list").querySelector(".link")?.click());
}

function showFoundNodes(query) {
  const tests = wordsOf(query).map((word) => matcher(word, [...nodeNames, ...podNames]));
  const found = fleet.filter((node) => tests.every((test) => test(node.name) || node.pods.some(([pod]) => test(pod))));
  const row = ({ name }) => html("li", {}, nodeLink(name));
  byId("nodes-found").textContent = tests.length ? `${number(found.length)} of ${counted(fleet.length, "node")}` : "";
  byId("node-list").replaceChildren(pagedList(tests.length ? found : [], row, 12));
}

function nodeLink(name) {
  const link = html("button", { type: "button", class: "link" }, name);
  link.addEventListener("click", () => {
    selectNode(name);
    byId("node").focus();
  });
  return link;
}

function tileGrid(canvas, count) {
  const width = canvas.clientWidth;
  const size = Math.max(4, Math.min(56, Math.floor(Math.sqrt((width * width * 0.5) / Math.max(count, 1)))));
  const columns = Math.max(1, Math.floor(width / size));
  return { width, size, columns, height: Math.ceil(count / columns) * size };
}

function drawTiles(canvas, loads, selected) {
  const { width, height, size, columns } = tileGrid(canvas, loads.length);
  const scale = Math.max(2, devicePixelRatio);
  Object.assign(canvas, { width: width * scale, height: height * scale });
  const pen = canvas.getContext("2d");
  const style = getComputedStyle(canvas);
  const [tile, line, cpu, memory, gpu, ink] = ["tile", "line", "cpu", "memory", "gpu", "ink"].map((name) =>
    style.getPropertyValue(`--${name}`),
  );
  const side = size - Math.max(1, Math.round(size / 7));
  pen.scale(scale, scale);
  pen.strokeStyle = line;
  pen.lineWidth = Math.min(1, size / 10);
  loads.forEach((load, index) => {
    const x = (index % columns) * size;
    const y = Math.floor(index / columns) * size;
    if (!load.pods) return pen.strokeRect(x + 0.5, y + 0.5, side - 1, side - 1);
    pen.fillStyle = tile;
    pen.fillRect(x, y, side, side);
    const bars = [[load.cpu, cpu], [load.memory, memory]];
    if (load.gpus) bars.push([(100 * load.gpus.allocated) / load.gpus.total, gpu]);
    for (const [place, [used, colour]] of bars.entries()) {
      const filled = (side * Math.min(used, 100)) / 100;
      pen.fillStyle = colour;
      pen.fillRect(x + (place * side) / bars.length, y + side - filled, side / bars.length, filled);
    }
  });
  if (selected < 0) return;
  Object.assign(pen, { strokeStyle: ink, lineWidth: 3 });
  pen.strokeRect((selected % columns) * size + 1.5, Math.floor(selected / columns) * size + 1.5, side - 3, side - 3);
}

function fate({ name, kept, lost, after }) {
  if (lost) return "Supposed gone.";
  if (steps.some((step) => step.action === "release" && step.node === name)) return "Released: it can be removed.";
  return kept ? `Kept: ${kept}.` : after.pods ? "Kept." : "Not in use.";
}

function nodeDetails(node) {
  const cards = ({ total, allocated, stranded }) =>
    `, ${number(allocated, 2)} of ${counted(total, "GPU")}${stranded ? ` (${number(stranded, 2)} stranded)` : ""}`;
  const load = ({ pods, cpu, memory, gpus }) =>
    pods ? `${counted(pods, "pod")}, ${cpu}% CPU, ${memory}% memory${gpus ? cards(gpus) : ""}` : "not in use";
  const own = steps.filter(({ from, to }) => from === node.name || to === node.name);
  const podRow = ([pod, description]) => {
    const changes = own
      .filter((step) => step.pod === pod)
      .flatMap(({ from, to }) => {
        if (to === node.name) return from ? [" arrives from ", nodeLink(from)] : [" is bound here"];
        return to ? [" moves to ", nodeLink(to)] : [" is evicted"];
      });
    const details = html("div", { class: "quiet" }, facts.podDescriptions[description]);
    return plainRow(html("strong", {}, pod), ...changes, details);
  };
  return [
    html("h3", {}, node.name),
    html("p", {}, `${node.type && `${node.type}, `}${monthly(node.price)} a month: ${load(node.before)} → ${load(node.after)}`),
    html("p", {}, fate(node)),
    pagedList(node.pods, podRow, 10),
  ];
}
