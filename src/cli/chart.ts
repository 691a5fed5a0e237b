// Draws memory over time as an SVG image, which needs no script.

import type { MemorySample } from "../report/memory-report.js";
import { formatBytes } from "../report/text.js";

const [WIDTH, HEIGHT] = [900, 260];
const [LEFT, RIGHT, TOP, BOTTOM] = [80, 884, 44, 232];

/** Only numbers and fixed words go into the result, so nothing in it needs escaping. */
export function chartOf(samples: MemorySample[]): string {
  if (samples.length < 2) return "";
  const start = samples[0].time;
  const duration = Math.max(1, samples[samples.length - 1].time - start);
  const highest = Math.max(1, ...samples.map(({ memoryBytes }) => memoryBytes));
  const x = (time: number): number =>
    +(LEFT + ((time - start) / duration) * (RIGHT - LEFT)).toFixed(1);
  const y = (bytes: number): number => +(BOTTOM - (bytes / highest) * (BOTTOM - TOP)).toFixed(1);
  const text = (atX: number, atY: number, anchor: string, words: string, style = ""): string =>
    `<text x="${atX}" y="${atY}" text-anchor="${anchor}" class="${style}">${words}</text>`;

  const hasLiveBytes = samples.some(({ liveBytes }) => liveBytes !== undefined);
  const heightOf = (sample: MemorySample): number =>
    hasLiveBytes ? (sample.liveBytes ?? 0) : sample.memoryBytes;
  const peak = samples.reduce((a, b) => (heightOf(b) > heightOf(a) ? b : a));
  const [peakX, peakY] = [x(peak.time), y(heightOf(peak))];
  const peakLabel = `Peak: ${formatBytes(heightOf(peak))}${hasLiveBytes ? " alive" : ""}`;
  const isPeakOnRight = peakX > WIDTH / 2;
  const memorySteps = samples
    .map(({ time, memoryBytes }) => `H${x(time)}V${y(memoryBytes)}`)
    .join("");
  const livePoints = samples.map((sample) => `${x(sample.time)},${y(heightOf(sample))}`).join(" ");

  return [
    `<svg viewBox="0 0 ${WIDTH} ${HEIGHT}" role="img" aria-label="Memory over time. ${peakLabel}.">`,
    ...[0, highest / 2, highest].flatMap((bytes) => [
      `<path class="grid" d="M${LEFT},${y(bytes)}H${RIGHT}"/>`,
      text(LEFT - 8, y(bytes) + 4, "end", formatBytes(Math.round(bytes))),
    ]),
    hasLiveBytes
      ? `<polygon class="live" points="${LEFT},${BOTTOM} ${livePoints} ${RIGHT},${BOTTOM}"/>`
      : "",
    `<path class="memory" d="M${LEFT},${y(samples[0].memoryBytes)}${memorySteps}"/>`,
    `<circle class="peak" cx="${peakX}" cy="${peakY}" r="4"/>`,
    text(
      peakX + (isPeakOnRight ? -8 : 8),
      peakY - 8,
      isPeakOnRight ? "end" : "start",
      peakLabel,
      "peak",
    ),
    text(LEFT, 14, "start", "— Size of wasm memory", "memory"),
    hasLiveBytes ? text(LEFT + 180, 14, "start", "■ Live blocks", "live") : "",
    text(LEFT, HEIGHT - 8, "start", "0 s"),
    text(RIGHT, HEIGHT - 8, "end", `${(duration / 1000).toFixed(2)} s`),
    "</svg>",
  ].join("\n");
}
