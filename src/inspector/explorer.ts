import { familyOf, type Origin } from "../report/groups.js";
import type { Finding } from "../report/memory-report.js";
import type { PageRun, Snapshot, SnapshotBlock } from "../report/model.js";
import type { Steps } from "../report/steps.js";
import { formatAddress } from "../report/text.js";
import { ScriptError } from "../script/error.js";
import type { ChangeRow } from "./changes.js";
import type { Colours } from "./colours.js";
import { Details } from "./details.js";
import { button, html, patch } from "./dom.js";
import { Feed, type Mark } from "./feed.js";
import { FilterBox } from "./filter.js";
import { Findings } from "./findings.js";
import { Grid, type GridEvents, type Order } from "./grid.js";
import {
  hasCallsOf,
  isSameOrigin,
  type Query,
  type QueryResult,
  queryBlocks,
  queryChanges,
  querySummary,
  type Test,
} from "./query.js";
import { Selection } from "./selection.js";
import { Slicer } from "./slices.js";
import type { SummaryRow } from "./summary.js";
import { Tabs } from "./tabs.js";

const TITLES = { summary: "Summary", blocks: "Blocks", changes: "Since mark" };
type TableName = keyof typeof TITLES;
type ExplorerView = TableName | "findings";

/** What the list of blocks is narrowed to, besides the filter. Its chip removes it. */
interface Narrowing {
  label: string;
  test: Test;
  /** Whether it lists only the blocks that are newer than the mark. It then goes with the mark. */
  isSinceMark?: boolean;
}

function originLabelOf({ type, site }: Partial<Origin>): string {
  const place = site === undefined ? "" : ` at ${site.split(/[\\/]/).at(-1)}`;
  return (type ?? "Blocks") + place;
}

/** The lower half of the inspector: three tables of one snapshot, and a watcher's findings. */
export class Explorer {
  readonly element: HTMLElement;
  readonly filter: FilterBox = new FilterBox(() => this.#ask());
  readonly #tabs = new Tabs<ExplorerView>(() => this.#ask());
  readonly #onlyNew = html("input", { type: "checkbox" });
  readonly #onlyNewLabel = html("label", {}, this.#onlyNew, "Only new");
  readonly #chip = button("", "Show every block again", () => this.#list(undefined));
  readonly #notice = html("p", { class: "notice", role: "status" });
  readonly #findings = new Findings((finding) => this.#listFinding(finding));
  readonly #panes: HTMLElement;
  readonly #status = html("footer");
  readonly #slicer = new Slicer();
  readonly #colours: Colours;
  readonly #details: Details;
  readonly #grids: {
    summary: Grid<SummaryRow>;
    blocks: Grid<SnapshotBlock>;
    changes: Grid<ChangeRow>;
  };
  readonly #orders: Record<TableName, Order> = {
    summary: { title: "Total", isDescending: true },
    blocks: { title: "Address", isDescending: false },
    changes: { title: "Change", isDescending: true },
  };
  #feed = new Feed();
  #mark: Mark | undefined;
  /** The snapshot that the rows on show came from. The feed's may be newer. */
  #listed: Snapshot | undefined;
  #narrowing: Narrowing | undefined;
  #selection: Selection | undefined;
  #isWaiting = false;
  readonly #onRefresh: () => void;

  constructor(colours: Colours, onRefresh: () => void) {
    this.#colours = colours;
    this.#onRefresh = onRefresh;
    this.#details = new Details(colours);
    const grid = <Row>(view: TableName, events: Partial<GridEvents<Row>>): Grid<Row> =>
      new Grid<Row>(view, TITLES[view], {
        onSort: (order) => {
          this.#orders[view] = order;
          this.#ask();
        },
        onSelect: () => this.#describe(),
        onOpen: () => this.#details.element.focus(),
        ...events,
      });
    const onSelect = (block: SnapshotBlock): void => this.#select(this.#listed as Snapshot, block);
    this.#grids = {
      summary: grid<SummaryRow>("summary", { onOpen: (row) => this.#listGroup(row) }),
      blocks: grid<SnapshotBlock>("blocks", { onSelect }),
      changes: grid<ChangeRow>("changes", { onOpen: (row) => this.#listChange(row) }),
    };
    this.#chip.className = "chip";
    this.#onlyNew.addEventListener("change", () => this.#ask());
    const tables = Object.values(this.#grids).map(({ element }) => element);
    const table = html("div", { class: "table", role: "tabpanel" }, ...tables);
    this.#panes = html("div", { class: "panes" }, table, this.#details.element);
    this.#tabs.titles = TITLES;
    this.element = html(
      "div",
      { class: "explorer" },
      html(
        "div",
        { class: "bar" },
        this.#tabs.element,
        this.#chip,
        this.filter.input,
        this.#onlyNewLabel,
      ),
      this.filter.fault,
      this.#notice,
      this.#panes,
      this.#findings.element,
      this.#status,
    );
  }

  /** The table or list that is on show. */
  get view(): HTMLElement {
    const view = this.#tabs.current;
    return (view === "findings" ? this.#findings : this.#grids[view]).element;
  }

  get isBusy(): boolean {
    return this.#slicer.isBusy;
  }

  /** Whether a newer snapshot is on its way. */
  set isWaiting(isWaiting: boolean) {
    this.#isWaiting = isWaiting;
    this.#showBusy();
  }

  #showBusy(): void {
    this.element.ariaBusy = `${this.#isWaiting || this.isBusy}`;
  }

  /** Call straight after the feed takes a snapshot. */
  show(feed: Feed, mark: Mark | undefined): void {
    if (feed !== this.#feed) {
      this.#selection = this.#narrowing = undefined;
      for (const grid of Object.values(this.#grids)) grid.reveal(undefined);
    }
    const count = feed.report?.findings.length;
    this.#tabs.titles = {
      ...((feed.snapshot || !feed.report) && TITLES),
      ...(feed.report && { findings: count ? `Findings (${count})` : "Findings" }),
    };
    if (mark !== this.#mark) {
      if (mark && this.#tabs.current !== "findings") this.#tabs.current = "changes";
      if (!mark) this.#onlyNew.checked = false;
      if (this.#narrowing?.isSinceMark) this.#narrowing = undefined;
    }
    this.#feed = feed;
    this.#mark = mark;
    this.#selection?.renew(feed);
    this.#ask();
  }

  stop(): void {
    this.#slicer.cancel();
  }

  listType(family: string): void {
    this.#list({ label: family, test: ({ type }) => familyOf(type) === family });
  }

  listRun({ address: start, size }: PageRun): void {
    const test: Test = ({ address, foreign }) =>
      !foreign && address >= start && address < start + size;
    this.#list({ label: `Pages at ${formatAddress(start)}`, test });
  }

  #listGroup(group: SummaryRow): void {
    const test: Test = (block) =>
      isSameOrigin(block, group) && block.thread === (group.parent ?? group).thread;
    this.#list({ label: originLabelOf(group), test });
  }

  #listChange(row: ChangeRow): void {
    const isSinceMark = !!row.added;
    const label = (isSinceMark ? "New " : "") + originLabelOf(row);
    this.#list({ label, test: (block) => isSameOrigin(block, row), isSinceMark });
  }

  #listFinding(finding: Finding): void {
    const test: Test = (block) => block.site === finding.site && hasCallsOf(finding, block);
    this.#list({
      label: originLabelOf(finding),
      test,
      isSinceMark: this.#feed.since !== undefined,
    });
  }

  #list(narrowing: Narrowing | undefined): void {
    this.#narrowing = narrowing;
    patch(this.#chip, html("span", {}, narrowing?.label));
    this.#tabs.current = "blocks";
    this.#selection = undefined;
    this.#grids.blocks.reveal(undefined);
    this.#ask();
    this.#grids.blocks.element.focus();
  }

  #select(snapshot: Snapshot, block: SnapshotBlock): void {
    this.#selection = new Selection(this.#feed, snapshot, block);
    // Only a new snapshot can say that the bytes at the block's address are still the block's.
    if (this.#feed.isFollowing) this.#onRefresh();
    this.#describe();
  }

  #follow(snapshot: Snapshot, block: SnapshotBlock): void {
    this.#grids.blocks.reveal(block);
    this.#details.element.focus();
    this.#select(snapshot, block);
  }

  /** Shows only the parts that the current view has. */
  #showParts(view: ExplorerView, narrowing: Narrowing | undefined): void {
    const isTable = view !== "findings";
    const hasMark = !!this.#mark && this.#mark.snapshot.heap === this.#feed.snapshot?.heap;
    for (const [name, { element }] of Object.entries(this.#grids)) element.hidden = name !== view;
    for (const part of [this.#panes, this.filter.input, this.filter.fault, this.#status]) {
      part.hidden = !isTable;
    }
    this.#findings.element.hidden = isTable;
    this.#notice.hidden = view !== "changes";
    this.#chip.hidden = !narrowing;
    this.#onlyNewLabel.hidden =
      !hasMark || !isTable || view === "changes" || !!narrowing?.isSinceMark;
  }

  #ask(): void {
    const view = this.#tabs.current;
    const feed = this.#feed;
    const { snapshot, report } = feed;
    const narrowing = view === "blocks" ? this.#narrowing : undefined;
    this.#showParts(view, narrowing);
    if (view === "findings" && report) this.#findings.show(report, feed.since !== undefined);
    if (view === "findings" || !snapshot) {
      this.stop();
      this.#showBusy();
      return;
    }
    const { test, text } = this.filter;
    const query: Query = {
      snapshot,
      feed,
      mark: this.#mark,
      onlyNew: this.#onlyNew.checked || !!narrowing?.isSinceMark,
      where:
        narrowing && test
          ? (block) => narrowing.test(block) && test(block)
          : (narrowing?.test ?? test),
      filter: test && { test, text },
      order: this.#orders[view],
      colours: this.#colours,
    };
    if (view === "summary") this.#run(querySummary(query), this.#grids.summary, snapshot);
    else if (view === "changes") this.#run(queryChanges(query), this.#grids.changes, snapshot);
    else this.#run(queryBlocks(query), this.#grids.blocks, snapshot);
  }

  #run<Row>(steps: Steps<QueryResult<Row>>, grid: Grid<Row>, snapshot: Snapshot): void {
    const onResult = (answer: QueryResult<Row>): void => {
      this.#showBusy();
      if (this.#tabs.current === "blocks") this.#listed = snapshot;
      patch(this.#notice, answer.notice?.text);
      this.#notice.classList.toggle("warning", !!answer.notice?.isWarning);
      grid.show(answer);
      patch(this.#status, answer.status);
      this.#describe();
    };
    this.#slicer.run(steps, onResult, (error) => {
      this.#showBusy();
      if (!(error instanceof ScriptError)) throw error;
      this.filter.reject(error);
      this.#ask();
    });
    this.#showBusy();
  }

  #describe(): void {
    const view = this.#tabs.current;
    const group = this.#grids.summary.selected;
    const change = this.#grids.changes.selected;
    if (view === "summary" && group) this.#details.showGroup(group, () => this.#listGroup(group));
    else if (view === "changes" && change)
      this.#details.showChange(change, () => this.#listChange(change));
    else if (view === "blocks" && this.#selection) {
      const { snapshot, block, contents } = this.#selection;
      this.#details.showBlock(snapshot, block, contents, (next) => this.#follow(snapshot, next));
    } else {
      this.#details.showHint(
        view === "blocks"
          ? "Select a block to see its fields, bytes and site."
          : "Select a row. Enter lists its blocks.",
      );
    }
  }
}
