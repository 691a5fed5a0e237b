// One call from JavaScript into a library. All the blocks that the call allocates share this record.

import { clock } from "./clock.js";
import type { LineRecord } from "./line.js";
import { OTHER_THREADS, type StackFrame } from "./stacks.js";

/** A class of a binding layer. Its name may be worked out only when a report asks for it. */
export interface ClassLabel {
  readonly name: string;
}

/** A block, and the call that made it. */
export interface Allocation {
  call: RecordedCall;
  stamp: number;
}

/** A call whose site is wanted even if it leaves no block, as the sanitizer wants that of a `free`. */
export class CallNote {
  /** The site once the call has returned, or the call around one that the library made itself. */
  outcome: { site: string | undefined } | CallNote | undefined = undefined;

  get site(): string | undefined {
    return this.outcome?.site;
  }

  get isRunning(): boolean {
    return this.outcome instanceof CallNote ? this.outcome.isRunning : !this.outcome;
  }
}

export class RecordedCall {
  /** The clock's stamp before the call's first allocation. */
  readonly start: number;
  readonly tick: number = clock.tick;
  /** The program's line that made the call. Absent while it runs, or if it was not sampled. */
  line: LineRecord | undefined = undefined;
  /** How many calls that line had made before this one. */
  ordinal = 0;
  /** The same for the line's site, whatever its callers were. */
  siteOrdinal = 0;
  /** The frame of a package's JavaScript that made the call on that line's behalf. */
  packageFrame: StackFrame | undefined = undefined;
  /** The class of each object that the call made, by the stamp of the object's block. */
  objects: Map<number, ClassLabel> | undefined = undefined;
  /** How many registrations of its blocks a `FinalizationRegistry` has yet to act on. */
  #registrations = 0;
  #lastCount = 0;

  constructor(start: number = clock.stamp) {
    this.start = start;
  }

  /** Whether it got memory for an attached heap, which reports on that memory itself. */
  get isForHeap(): boolean {
    return this === CALL_FOR_HEAP;
  }

  /** Whether it stands for all that the library's other threads allocated during one tick. */
  get isInOtherThread(): boolean {
    return this.line?.path === OTHER_THREADS;
  }

  madeBy(line: LineRecord, packageFrame: StackFrame | undefined): void {
    this.line = line;
    this.ordinal = line.calls;
    this.siteOrdinal = line.site?.calls ?? 0;
    this.packageFrame = packageFrame;
  }

  /** Gives a class to one of the call's blocks. Returns false if that block has one already. */
  label(stamp: number, label: ClassLabel): boolean {
    this.objects ??= new Map();
    if (this.objects.has(stamp)) return false;
    this.objects.set(stamp, label);
    return true;
  }

  /** A block can outlive its registration, if the library holds it too. */
  get isFinalizable(): boolean {
    return this.#registrations > 0;
  }

  countRegistration(change: 1 | -1): void {
    this.#registrations += change;
  }

  /** Returns true only the first time that it is asked with this number, to count each call once. */
  isFirstIn(count: number): boolean {
    const isFirst = this.#lastCount !== count;
    this.#lastCount = count;
    return isFirst;
  }
}

/** Stands for every call that an attached heap makes to get memory. */
export const CALL_FOR_HEAP: RecordedCall = /* @__PURE__ */ new RecordedCall();
