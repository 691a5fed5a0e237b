import type { Snapshot } from "../report/model.js";
import { outlineStats } from "../report/outline.js";
import type { Steps } from "../report/steps.js";
import { formatBytes, formatCount } from "../report/text.js";
import { Colours } from "./colours.js";
import { button, html, patch } from "./dom.js";
import { Explorer } from "./explorer.js";
import { Feed, type InspectorSource, type Mark, MOST_FOLLOWED } from "./feed.js";
import { download, fileNameOf, heapSnapshotOf, jsonOf, readFileBytes } from "./files.js";
import { keepFocusIn } from "./focus.js";
import { PageMap } from "./map.js";
import { parseInSteps } from "./read.js";
import { Slicer } from "./slices.js";
import { Timeline } from "./timeline.js";

/** The whole inspector: the toolbar, the clock that reads the heap, and the parts that show it. */
export class Panel {
  readonly element: HTMLElement;
  readonly #colours = new Colours();
  readonly #explorer = new Explorer(this.#colours, () => this.#refresh());
  readonly #map = new PageMap(this.#colours, {
    onRun: (run) => this.#explorer.listRun(run),
    onType: (type) => this.#explorer.listType(type),
  });
  readonly #timeline = new Timeline();
  readonly #state = html("span", { class: "state", role: "status" });
  readonly #totals = html("dl", { class: "totals" });
  readonly #fault = html("span", { role: "alert" });
  readonly #dismiss = button("Dismiss", "Hide this message (Escape)", () => this.#complain());
  readonly #faultBar = html("div", { class: "fault" }, this.#fault, this.#dismiss);
  readonly #lag = html("p", { class: "notice", role: "status" });
  readonly #charts = html("div", { class: "charts" }, this.#map.element, this.#timeline.element);
  readonly #picker = html("input", { type: "file", hidden: true });
  readonly #blank = html(
    "p",
    { class: "blank" },
    "Set this element's source to a heap, or open a snapshot.",
  );
  readonly #body: HTMLElement;
  readonly #buttons = {
    back: button("Back to heap", "Close the file", () => this.#switchTo(this.#given)),
    pause: button("Pause", "Hold or resume the display (P)", () => this.#togglePause()),
    refresh: button("Refresh", "Read the heap now (R)", () => this.#refresh()),
    mark: button("Mark", "Compare what follows with now (M)", () => this.#setMark()),
    clear: button("Clear mark", "Forget the mark", () => this.#clearMark()),
    open: button("Open", "Open a snapshot file", () => this.#picker.click()),
    save: button("Save", "Save a snapshot as JSON", () => this.#save("json", jsonOf)),
    export: button("Export", "Save a .heapsnapshot for Chrome DevTools", () =>
      this.#save("heapsnapshot", heapSnapshotOf),
    ),
  };
  /** The feed of the element's source. An opened file takes its place on show. */
  #given = new Feed();
  #feed = this.#given;
  #fileFault: string | undefined;
  #mark: Mark | undefined;
  #timer: ReturnType<typeof setTimeout> | undefined;
  readonly #poller = new Slicer();
  /** One each, so that a refresh does not end a mark that is under way. */
  readonly #slicers = {
    refresh: new Slicer(),
    mark: new Slicer(),
    save: new Slicer(),
    open: new Slicer(),
  };

  constructor() {
    const { back, pause, refresh, mark, clear, open, save } = this.#buttons;
    const groups = [
      [back, pause, refresh],
      [mark, clear],
      [open, save, this.#buttons.export],
    ];
    this.#body = html(
      "div",
      { class: "body" },
      this.#totals,
      this.#charts,
      this.#lag,
      this.#explorer.element,
    );
    this.element = html(
      "div",
      { class: "panel", role: "region", "aria-label": "keyheap inspector", tabindex: -1 },
      html(
        "div",
        { class: "bar top" },
        html("strong", {}, "keyheap"),
        this.#state,
        ...groups.map((group) => html("span", { class: "group" }, ...group)),
      ),
      this.#faultBar,
      this.#blank,
      this.#body,
      this.#picker,
    );
    mark.className = "primary";
    pause.className = "pause";
    keepFocusIn(this.element, () => this.#explorer.view);
    this.#picker.addEventListener("change", () => {
      this.#open(this.#picker.files?.[0]);
      this.#picker.value = "";
    });
    this.element.addEventListener("dragover", (event) => event.preventDefault());
    this.element.addEventListener("drop", (event) => {
      event.preventDefault();
      this.#open(event.dataTransfer?.files[0]);
    });
    this.element.addEventListener("keydown", (event) => this.#onKey(event));
    this.#drawFrame();
  }

  get source(): InspectorSource | undefined {
    return this.#given.source;
  }

  show(source: InspectorSource | undefined): void {
    this.#given = new Feed(source);
    this.#switchTo(this.#given);
  }

  start(): void {
    this.#switchTo(this.#feed);
  }

  stop(): void {
    clearTimeout(this.#timer);
    this.#explorer.stop();
    this.#poller.cancel();
    for (const slicer of Object.values(this.#slicers)) slicer.cancel();
  }

  #switchTo(feed: Feed): void {
    this.#feed = feed;
    this.#fileFault = undefined;
    this.stop();
    if (this.element.isConnected) this.#tick(true);
  }

  #tick(mustDraw = false): void {
    const feed = this.#feed;
    const { snapshot, report } = feed;
    const finish = (): void => {
      if (feed.heap || feed.mayRecover) this.#timer = setTimeout(() => this.#tick(), feed.interval);
      if (mustDraw || feed.snapshot !== snapshot || feed.report !== report) this.#draw();
      else this.#drawFrame();
      if (feed.heap && !feed.snapshot && !this.#isReading) this.#refresh();
    };
    const wantsSnapshot =
      !snapshot || (!this.#explorer.isBusy && !this.#isReading && !document.hidden);
    this.#poller.run(feed.poll(wantsSnapshot), finish, reportError);
    // Other threads take time to answer, and until then the last feed must not stay on show.
    if (mustDraw && this.#poller.isBusy) this.#draw();
  }

  get #isReading(): boolean {
    return Object.values(this.#slicers).some(({ isBusy }) => isBusy);
  }

  #run<Result>(
    job: "refresh" | "mark",
    steps: Steps<Result>,
    onResult?: (result: Result) => void,
  ): void {
    const finish = (result: Result): void => {
      onResult?.(result);
      this.#draw();
    };
    this.#slicers[job].run(steps, finish, reportError);
    if (this.#isReading) this.#drawFrame();
  }

  #refresh(): void {
    this.#run("refresh", this.#feed.capture());
  }

  #togglePause(): void {
    this.#feed.isPaused = !this.#feed.isPaused;
    if (this.#feed.isLarge) this.#drawFrame();
    else this.#refresh();
  }

  #setMark(): void {
    const feed = this.#feed;
    const time = performance.now();
    this.#given.since = undefined;
    this.#run("mark", feed.mark(), (snapshot) => {
      this.#mark = snapshot && { snapshot, feed, takenAt: feed.takenAt, time };
    });
  }

  #clearMark(): void {
    this.#slicers.mark.cancel();
    this.#mark = this.#given.since = undefined;
    this.#buttons.mark.focus();
    // The findings on show count from the mark, so they are read again.
    if (this.#feed.report) this.#refresh();
    else this.#draw();
  }

  async #open(file: File | undefined): Promise<void> {
    if (!file) return;
    const complain = (error: unknown): void =>
      this.#complain(`${file.name}: ${(error as Error).message}`);
    const show = (snapshot: Snapshot): void => this.#switchTo(new Feed(snapshot, file.name));
    try {
      this.#slicers.open.run(parseInSteps(await readFileBytes(file)), show, complain);
      this.#drawFrame();
    } catch (error) {
      complain(error);
    }
  }

  #save(extension: string, partsOf: (snapshot: Snapshot) => Steps<BlobPart[]>): void {
    function* steps(feed: Feed): Steps<void> {
      const snapshot = yield* feed.forSaving();
      download(fileNameOf(snapshot, extension), yield* partsOf(snapshot));
    }
    this.#slicers.save.run(
      steps(this.#feed),
      () => this.#drawFrame(),
      (error) => this.#complain(`The snapshot could not be saved: ${(error as Error).message}`),
    );
    this.#drawFrame();
  }

  /** Shows what went wrong with a file. Without a message it dismisses the last one. */
  #complain(message?: string): void {
    this.#fileFault = message;
    this.#drawFrame();
  }

  #onKey(event: KeyboardEvent): void {
    const { input } = this.#explorer.filter;
    // The page's own shortcuts see this element as the target, and cannot tell that it is typing.
    if (event.target === input) event.stopPropagation();
    if (event.target === input || event.ctrlKey || event.metaKey || event.altKey) return;
    const { pause, refresh, mark } = this.#buttons;
    const control = new Map([
      ["p", pause],
      ["r", refresh],
      ["m", mark],
    ]).get(event.key.toLowerCase());
    if (event.key === "/") input.focus();
    else if (event.key === "Escape" && this.#fileFault) this.#complain();
    else if (control && !control.hidden) control.click();
    else return;
    event.preventDefault();
  }

  #draw(): void {
    this.#drawFrame();
    const { snapshot, isLarge } = this.#feed;
    // A large heap's map takes a frame of its own.
    if (isLarge) requestAnimationFrame(() => setTimeout(() => this.#map.show(this.#feed.snapshot)));
    else this.#map.show(snapshot);
    this.#explorer.show(this.#feed, this.#mark);
  }

  /** Draws what needs no snapshot. */
  #drawFrame(): void {
    const feed = this.#feed;
    const { heap, stats, snapshot } = feed;
    const hasFindings = !!feed.report?.libraries.length;
    this.#drawButtons();
    this.#blank.hidden = !!feed.source;
    this.#explorer.isWaiting = this.#isReading;
    this.#body.hidden = !snapshot && !hasFindings;
    this.#totals.hidden = this.#charts.hidden = !snapshot;
    this.#map.element.hidden = !snapshot?.pages.length;
    const state = this.#describeState();
    patch(this.#state, state);
    this.#state.title = state;
    this.#state.classList.toggle("running", !!heap && !feed.isPaused);
    const fault = this.#fileFault ?? feed.failure;
    patch(this.#fault, fault);
    this.#faultBar.classList.toggle("silent", !fault);
    this.#dismiss.hidden = !this.#fileFault;
    const lag = `Above ${formatCount(MOST_FOLLOWED)} blocks only the totals are live. The tables wait for Refresh.`;
    patch(this.#lag, !!heap && feed.isLarge && lag);
    const totals = stats
      ? [["Live blocks", formatCount(stats.liveBlocks)], ...outlineStats(stats)]
      : [];
    if (feed.trackedBytes !== undefined) totals.push(["Tracked", formatBytes(feed.trackedBytes)]);
    patch(
      this.#totals,
      ...totals.map(([label, value]) =>
        html("div", {}, html("dt", {}, label), html("dd", {}, value)),
      ),
    );
    this.#timeline.show(feed.samples, this.#mark?.feed === feed ? this.#mark.time : undefined);
  }

  /** A button that has nothing to do is disabled and not hidden, so that none moves under the pointer. */
  #drawButtons(): void {
    const { heap, snapshot, isPaused } = this.#feed;
    const buttons = this.#buttons;
    const hasHeap = !!(this.#given.heap ?? this.#given.failure);
    buttons.back.hidden = this.#feed === this.#given || !hasHeap;
    buttons.pause.hidden = buttons.refresh.hidden = !hasHeap;
    buttons.pause.disabled = buttons.refresh.disabled = !heap;
    buttons.mark.disabled = buttons.save.disabled = buttons.export.disabled = !snapshot;
    buttons.clear.disabled = !this.#mark;
    patch(buttons.pause, isPaused ? "Resume" : "Pause");
  }

  #describeState(): string {
    const feed = this.#feed;
    if (feed.fileName !== undefined && !this.#slicers.open.isBusy) return feed.fileName;
    if (feed.failure !== undefined) return feed.mayRecover ? "Waiting" : "Stopped";
    if (this.#isReading) return "Reading…";
    if (!feed.heap) return feed.snapshot ? "Snapshot" : "";
    if (feed.isPaused) return "Paused";
    return feed.isLarge ? "Totals are live" : "Live";
  }
}
