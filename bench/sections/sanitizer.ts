import { execFileSync } from "node:child_process";
import { geometricMean, median, type Table, times } from "../support/measure.js";

const LOADS = 5;

function measure<Result>(job: string): Result {
  const args = ["bench/support/sanitized.mjs", "dist", job];
  return JSON.parse(execFileSync(process.execPath, args, { encoding: "utf8" }));
}

function libraries(): Table {
  const results = measure<string[]>("list").map((job) => ({
    job,
    ...measure<{ milliseconds: number; ratio: number }>(job),
  }));
  return {
    title: "Published libraries, sanitized with sites / plain",
    columns: ["Job", "Plain, ms", "Sanitized"],
    rows: [
      ...results.map(({ job, milliseconds, ratio }) => [
        job,
        milliseconds.toFixed(0),
        times(ratio),
      ]),
      ["Geometric mean", "", times(geometricMean(results.map(({ ratio }) => ratio)))],
    ],
  };
}

function loading(): Table {
  const [plain, sanitized] = ["plainOpenCv", "sanitizedOpenCv"].map((job) =>
    median(Array.from({ length: LOADS }, () => measure<number>(job))),
  );
  return {
    title: "Rewriting and compiling OpenCV.js's 8 MB module in a fresh process, ms",
    columns: ["Plain", "Sanitized", "Added"],
    rows: [[plain, sanitized, sanitized - plain].map(Math.round)],
  };
}

function beside(): Table {
  const { plain, keyheap, address } = measure<Record<string, number>>("addressSanitizer");
  return {
    title: "The JSON store of bench/programs, built with Emscripten at -O2",
    columns: ["Plain, ms", "keyheap's sanitizer", "AddressSanitizer, no sites"],
    rows: [[plain.toFixed(0), times(keyheap / plain), times(address / plain)]],
  };
}

function planted(): Table {
  const args = ["--import=tsx", "bench/support/planted.ts"];
  return JSON.parse(execFileSync(process.execPath, args, { encoding: "utf8" }));
}

export default function sanitizer(): Table[] {
  return [libraries(), loading(), beside(), planted()];
}
