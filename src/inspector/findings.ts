import { KEPT_REASONS } from "../report/memory-outline.js";
import type {
  Finding,
  FindingKind,
  LibraryAccount,
  MemoryReport,
} from "../report/memory-report.js";
import { formatBytes, plural } from "../report/text.js";
import { shortPlace } from "./columns.js";
import { type DomChild, delegate, html, patch } from "./dom.js";
import { stackList } from "./stack.js";

const TITLES: Record<FindingKind, string> = {
  leak: "Leak",
  "out-of-memory": "Out of memory",
  stack: "Sinking stack",
  instances: "Instances pile up",
  growth: "Growing memory",
  finalizer: "Left to a finalizer",
  peak: "High peak",
  crash: "Crash",
  "array-buffers": "Memory outside wasm",
  undecided: "Undecided",
};

/** How many of a library's lines that were not counted as leaks are listed. */
const MOST_KEPT = 3;

function headline({ verdict, findings }: MemoryReport, isSinceMark: boolean): string {
  const period = isSinceMark ? "since the mark" : "so far";
  const faults = findings.filter(({ isFault }) => isFault).length;
  if (verdict === "faulty") return `${plural(faults, "fault")} ${period}`;
  return verdict === "clean"
    ? `No leaks ${period}`
    : `No fault ${period}, but some memory is not explained`;
}

function heading(title: string, ...facts: (string | undefined)[]): HTMLElement {
  const given = facts.filter(Boolean).join(" · ");
  return html("header", {}, html("h3", {}, title), html("span", { class: "note" }, given));
}

function findingElement(finding: Finding, index: number): HTMLElement {
  const { kind, isFault, message, bytes, type, guest, thread, site, stack } = finding;
  return html(
    "article",
    { class: isFault && "alarm" },
    heading(TITLES[kind] ?? kind, formatBytes(bytes), type, guest, thread),
    site !== undefined &&
      !message.includes(site) &&
      html("p", { class: "place" }, shortPlace(site)),
    html("p", {}, shortPlace(message)),
    ...stackList(stack),
    site !== undefined &&
      kind === "leak" &&
      html("button", { type: "button", "data-finding": index }, "List the blocks"),
  );
}

function describeLibrary(library: LibraryAccount): HTMLElement {
  const { guest, thread, allocator, instances, notWatched, kept } = library;
  const memory = `Its memory went from ${formatBytes(library.startBytes)} to ${formatBytes(library.endBytes)}.`;
  const live = `${formatBytes(library.liveBytes)} is live, and the most was ${formatBytes(library.peakLiveBytes)}.`;
  const lines: DomChild[] = kept.slice(0, MOST_KEPT).map(({ bytes, type, site, reason }) => {
    const place = site === undefined ? "" : ` at ${shortPlace(site)}`;
    const text = `Not counted (${KEPT_REASONS[reason]}): ${formatBytes(bytes)} of ${type}${place}`;
    return html("p", { class: "note" }, text);
  });
  return html(
    "article",
    {},
    heading(guest, thread, allocator, instances > 1 ? plural(instances, "instance") : undefined),
    html("p", {}, instances > 0 && `${memory} `, notWatched ?? live),
    ...lines,
  );
}

/** The view of a watcher's report: its findings, and what each library's memory did. */
export class Findings {
  readonly element: HTMLElement = html("section", {
    class: "findings",
    tabindex: 0,
    "aria-label": "Findings",
  });
  #findings: Finding[] = [];

  constructor(onList: (finding: Finding) => void) {
    delegate(this.element, "click", "data-finding", (index) => onList(this.#findings[index]));
  }

  show(report: MemoryReport, isSinceMark: boolean): void {
    this.#findings = report.findings;
    patch(
      this.element,
      html("h2", {}, headline(report, isSinceMark)),
      ...report.findings.map(findingElement),
      ...(report.notes ?? []).map((note) => html("p", { class: "note" }, note)),
      report.libraries.length > 0 && html("h2", {}, "Libraries"),
      ...report.libraries.map(describeLibrary),
    );
  }
}
