
// Round values from `low` to `high`, about `most` of them.
function ticks(low, high, most, least = 0) {
  const rough = Math.max((high - low) / most, least) || 1;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = [1, 2, 5, 10].find((factor) => factor * power >= rough) * power;
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, k) => (first + k) * step);
}

// A value that holds from each point to the next, with a dashed `level` and perhaps `other` points to compare it with.
function stepChart({ points, other = [], level, width, height, xTicks, xTitle, title, yLabel }) {
  const values = [...points, ...other].map(([, value]) => value);
  const low = values.reduce((a, b) => Math.min(a, b), 0);
  const high = values.reduce((a, b) => Math.max(a, b), level);
  const yTicks = ticks(low, high, 4);
  const left = 10 + 7 * Math.max(...yTicks.map((tick) => yLabel(tick).length));
  const [right, top, bottom] = [width - 16, 24, height - 36];
  const x = (value) => left + ((right - left) * value) / points.at(-1)[0];
  const y = (value) => bottom - ((bottom - top) * (value - low)) / (high - low || 1);
  const across = (value, kind) => svg("line", { class: kind, x1: left, x2: right, y1: y(value), y2: y(value) });
  const label = (text, atX, atY, anchor) => svg("text", { x: atX, y: atY, "text-anchor": anchor }, text);
  const path = (line) => line.map(([at, value], k) => (k ? `H${x(at)}V${y(value)}` : `M${x(at)} ${y(value)}`)).join("");
  const chart = svg(
    "svg",
    { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": `${title}, by ${xTitle}` },
    label(title, 0, 12, "start"),
    label(xTitle, right, height - 3, "end"),
    ...yTicks.flatMap((tick) => [across(tick, "grid"), label(yLabel(tick), left - 6, y(tick) + 4, "end")]),
    ...xTicks.map((tick) => label(number(tick), x(tick), bottom + 16, "middle")),
    across(level, "level"),
    ...(other.length ? [svg("path", { class: "other", d: path(other) })] : []),
    svg("path", { class: "series", d: path(points) }),
  );
  return { chart, x, y };
}

function showGain() {
  const [allMoves] = facts.costByMoves.at(-1);
  const start = facts.costByMoves[0][1];
  const whole = start - facts.cost.after;
  if (!allMoves || whole <= 0) return;
  const savings = facts.costByMoves.map(([moves, cost]) => [moves, start - cost]);
  const limited = facts.costByMoveLimit.map(([moves, cost]) => [moves, start - cost]);
  const [holder, slider, marker] = [byId("gain-chart"), byId("moves"), svg("circle", { r: 6 })];
  byId("gain").hidden = false;
  if (Math.abs(start - facts.cost.before) > 1e-6) {
    byId("gain-start").textContent = `Counted from ${monthly(start)} a month, the cost just before the first move.`;
  }
  const limitFlags = `${facts.tight ? "" : "--tight "}--max-moves`;
  const surely = facts.steps.some((step) => step.action === "bind") ? "about" : "at least"; // It may bind elsewhere.
  byId("limit-flags").textContent = limitFlags;
  byId("limited").hidden = !limited.length;
  slider.max = allMoves;
  let drawn;
  const choose = () => {
    const moves = slider.valueAsNumber;
    const [, saving] = savings.findLast(([at]) => at <= moves);
    const [, assured] = limited.findLast(([at]) => at <= moves) ?? [0, 0];
    fill(marker, { cx: drawn.x(moves), cy: drawn.y(saving * HOURS_A_MONTH) }, []);
    byId("gain-text").textContent =
      `The first ${number(moves)} of ${counted(allMoves, "move")}: ` +
      `${monthly(saving)} a month, which is ${percent(saving / whole)} of what all of them save.` +
      (assured > saving + 1e-9 ? ` A plan made with ${limitFlags} ${moves} saves ${surely} ${monthly(assured)}.` : "");
  };
  keepDrawn(holder, () => {
    drawn = stepChart({
      points: savings.map(([moves, saving]) => [moves, saving * HOURS_A_MONTH]),
      other: limited.map(([moves, saving]) => [moves, saving * HOURS_A_MONTH]),
      level: (start - facts.cost.lowerBound) * HOURS_A_MONTH,
      width: holder.clientWidth,
      height: 240,
      xTicks: ticks(0, allMoves, Math.min(8, holder.clientWidth / 80), 1),
      xTitle: "moves",
      title: "Saving a month (dashed: the most that is possible)",
      yLabel: (saving) => monthly(saving / HOURS_A_MONTH),
    });
    drawn.chart.append(marker);
    holder.replaceChildren(drawn.chart);
    choose();
  });
  control("moves", String(savings.find(([, saving]) => saving >= 0.8 * whole)[0]), choose);
}

function dayCurve({ service, pods, hours, requested }) {
  const { chart } = stepChart({
    points: [...hours, hours.at(-1)].map((cores, hour) => [hour, cores]),
    level: requested,
    width: 320,
    height: 170,
    xTicks: [0, 6, 12, 18, 24],
    xTitle: "hour",
    title: `Cores of ${counted(pods, "pod")}`,
    yLabel: (cores) => number(cores, 3),
  });
  return html("li", {}, html("figure", {}, html("figcaption", {}, service), chart));
}
