"use strict";
const run = JSON.parse(document.getElementById("run").textContent);
const packets = run.packets, plot = document.getElementById("plot");
const MOST_BARS = 2500; // more than these make zooming slow, and are too thin to point at

// Plotly reads labels as templates in a small dialect of HTML, and names are the user's.
const plain = (text) => String(text).replace(/[&<>$%]/g, (sign) => `&#${sign.charCodeAt(0)};`);
const short = (text) => (text.length > 28 ? `${text.slice(0, 17)}…${text.slice(-10)}` : text);
const textOf = (column, k) => column.names[column.codes[k]];

function time(seconds) {
  if (seconds === 0) return "0 s";
  const [unit, size] = seconds >= 1 ? ["s", 1] : seconds >= 1e-3 ? ["ms", 1e-3] : ["µs", 1e-6];
  return `${Number((seconds / size).toPrecision(5))} ${unit}`;
}

// A packet waits from `queued` to `left`, and is under way from then to `ended`.
const endOf = (k) => packets.ended[k] ?? run.duration;
const leftOf = (k) => packets.started[k] ?? endOf(k);

function describe(k) {
  const lines = [
    `<b>${plain(textOf(packets.flow, k))}</b>`,
    ...(packets.network ? [`network: ${plain(textOf(packets.network, k))}`] : []),
    `queued at ${Number(packets.queued[k].toPrecision(9))} s, ${packets.bytes[k]} bytes`,
    `wait: ${time(leftOf(k) - packets.queued[k])}`,
    `fate: ${textOf(packets.fate, k)}`,
  ];
  if (packets.ended[k] !== null) lines.push(`ended ${time(endOf(k) - packets.queued[k])} after queuing`);
  if (packets.attempts[k] > 1) lines.push(`attempts: ${packets.attempts[k]}`);
  return lines.join("<br>");
}

const stateCount = Math.max(0, ...run.loops.map((loop) => loop.states.length));
const owners = packets.owner.names;
const panels = [];
for (let row = 0; row < stateCount; row++) {
  const names = new Set(run.loops.flatMap((loop) => loop.states[row]?.name ?? []));
  const title = names.size <= 2 ? `state ${[...names].map(short).join(", ")}` : `state ${row + 1}`;
  panels.push({ height: 140, axis: { title: { text: plain(title) } } });
}
if (run.loops.length) {
  panels.push({ height: 140, axis: { title: { text: "interval (s)" }, rangemode: "tozero" } });
}
const labelled = owners.map((_, row) => row).filter((row) => row % Math.ceil(owners.length / 40) === 0);
panels.push({
  height: Math.min(Math.max(24 * owners.length, 100), 620),
  axis: {
    range: [Math.max(owners.length, 1) - 0.5, -0.5],
    tickvals: labelled,
    ticktext: labelled.map((row) => plain(short(owners[row]))),
    zeroline: false,
  },
});
const axisOf = (panel) => (panel ? `y${panel + 1}` : "y");
const timeline = axisOf(panels.length - 1);

function curves() {
  const named = new Set();
  return run.loops.flatMap((loop) =>
    [...loop.states, loop.intervals].map((curve, row) => {
      const isState = curve !== loop.intervals, color = run.colors[loop.group % run.colors.length];
      const first = !named.has(loop.group);
      named.add(loop.group);
      return {
        x: curve.time,
        y: curve.values,
        yaxis: axisOf(isState ? row : stateCount),
        mode: isState || curve.time.length * run.loops.length > 8000 ? "lines" : "markers",
        line: { color, width: 1.2, shape: isState ? "linear" : "hv" },
        marker: { color, size: 4 },
        name: plain(short(run.groups[loop.group])),
        legendgroup: String(loop.group),
        showlegend: first,
        meta: plain(`${loop.name}: ${curve.name}`),
        hovertemplate: "%{meta} = %{y:.5g} at %{x:.6g} s<extra></extra>",
      };
    }),
  );
}

function bars(from, to) {
  const inView = packets.queued.map((_, k) => k).filter((k) => packets.queued[k] <= to && endOf(k) >= from);
  const step = Math.ceil(inView.length / MOST_BARS);
  const isLost = (k) => !["delivered", "pending"].includes(textOf(packets.fate, k));
  // An even choice would beat with periodic traffic, and hide whole flows.
  const shown = inView.filter((k) => (k * 0.6180339887) % 1 < 1 / step);
  document.getElementById("crowded").textContent =
    step > 1 ? `The timeline shows ${shown.length} of the ${inView.length} packets in view. Zoom in to see all.` : "";
  const least = (to - from) / 1500; // so that a frame that takes no time can be pointed at
  const trace = (name, color, width, chosen, start, end) => ({
    type: "bar",
    orientation: "h",
    name,
    yaxis: timeline,
    width,
    marker: { color, line: { width: 0 } },
    base: chosen.map(start),
    x: chosen.map((k) => Math.max(end(k) - start(k), least)),
    y: chosen.map((k) => packets.owner.codes[k]),
    hovertext: chosen.map(describe),
    hoverinfo: "text",
  });
  const queued = (k) => packets.queued[k];
  const sent = shown.filter((k) => packets.started[k] !== null && !isLost(k));
  return [
    trace("waiting", "#C9CED4", 0.4, shown.filter((k) => leftOf(k) > queued(k)), queued, leftOf),
    trace("under way", "#4A6178", 0.75, sent, leftOf, endOf),
    trace("lost", "#D55E00", 0.75, shown.filter(isLost), leftOf, endOf),
  ];
}

const GAP = 22, total = panels.reduce((sum, panel) => sum + panel.height + GAP, -GAP);
const layout = {
  height: total + 110,
  margin: { t: 50, b: 50, l: 80, r: 20 },
  barmode: "overlay",
  hovermode: "closest",
  hoverlabel: { align: "left" },
  legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom" },
  xaxis: { title: { text: "time (s)" }, range: [0, run.duration], anchor: timeline, zeroline: false },
};
let above = 0;
panels.forEach((panel, number) => {
  const domain = [Math.max(1 - (above + panel.height) / total, 0), 1 - above / total];
  layout[axisOf(number).replace("y", "yaxis")] = { domain, fixedrange: true, automargin: true, ...panel.axis };
  above += panel.height + GAP;
});

const fixed = curves();
const config = { responsive: true, displaylogo: false, doubleClick: "reset", showSendToCloud: false };
let drawn = [0, run.duration];
Plotly.newPlot(plot, [...fixed, ...bars(...drawn)], layout, config).then(() => {
  plot.on("plotly_relayout", () => {
    const [from, to] = plot.layout.xaxis.range;
    if (from === drawn[0] && to === drawn[1]) return;
    drawn = [from, to];
    Plotly.react(plot, [...fixed, ...bars(from, to)], plot.layout, config);
  });
  plot.dataset.ready = "yes";
});
