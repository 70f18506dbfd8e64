
// The nodes before and after, on a canvas: thousands of elements would be slow.
function showFleet(facts) {
  const fullness = (load) => (load.pods ? 1 + Math.max(load.cpu, load.memory) : 0);
  const fleet = [...facts.fleet].sort(
    (a, b) => fullness(b.after) - fullness(a.after) || fullness(b.before) - fullness(a.before),
  );
  for (const [side, title] of [["before", "Before"], ["after", "After"]]) {
    const canvas = byId(side);
    byId(`${side}-title`).textContent = `${title}: ${number(fleet.filter((node) => node[side].pods).length)} in use`;
    keepDrawn(canvas, () => drawTiles(canvas, fleet.map((node) => node[side])));
    const point = (event) => {
      const { size, columns } = tileGrid(canvas, fleet.length);
      const column = Math.floor(event.offsetX / size);
      const node = column < columns && fleet[Math.floor(event.offsetY / size) * columns + column];
      if (node) byId("node").textContent = describeNode(node);
    };
    canvas.addEventListener("pointermove", point);
    canvas.addEventListener("pointerdown", point);
  }
}

function tileGrid(canvas, count) {
  const width = canvas.clientWidth;
  const size = Math.max(4, Math.min(56, Math.floor(Math.sqrt((width * width * 0.5) / Math.max(count, 1)))));
  const columns = Math.max(1, Math.floor(width / size));
  return { width, size, columns, height: Math.ceil(count / columns) * size };
}

function drawTiles(canvas, loads) {
  const { width, height, size, columns } = tileGrid(canvas, loads.length);
  const scale = Math.max(2, devicePixelRatio);
  Object.assign(canvas, { width: width * scale, height: height * scale });
  const pen = canvas.getContext("2d");
  const style = getComputedStyle(canvas);
  const [tile, line, cpu, memory] = ["tile", "line", "cpu", "memory"].map((name) => style.getPropertyValue(`--${name}`));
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
    for (const [left, used, colour] of [[x, load.cpu, cpu], [x + side / 2, load.memory, memory]]) {
      const filled = (side * Math.min(used, 100)) / 100;
      pen.fillStyle = colour;
      pen.fillRect(left, y + side - filled, side / 2, filled);
    }
  });
}

function describeNode(node) {
  const load = ({ pods, cpu, memory }) =>
    pods ? `${counted(pods, "pod")}, ${cpu}% CPU, ${memory}% memory` : "not in use";
  return `${node.name}, ${money(node.price)} an hour: ${load(node.before)} → ${load(node.after)}`;
}
