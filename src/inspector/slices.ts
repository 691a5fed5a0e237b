import type { Steps } from "../report/steps.js";
import { isPromise } from "../types/arguments.js";

const SLICE_MILLISECONDS = 10;

/** In a job of a `Slicer`, gives a promise's value. Any other value is given without a pause. */
export function* waitFor<Value>(value: Value | PromiseLike<Value>): Steps<Value> {
  if (!isPromise(value)) return value as Value;
  let outcome = (): Value => undefined as never;
  const settled = Promise.resolve(value as PromiseLike<Value>).then(
    (result) => {
      outcome = () => result;
    },
    (error) => {
      outcome = () => {
        throw error;
      };
    },
  );
  yield settled as never;
  return outcome();
}

/** Runs one job at a time, in slices that leave the page its frames. A new job ends the old one. */
export class Slicer {
  #job: Steps<unknown> | undefined;

  get isBusy(): boolean {
    return this.#job !== undefined;
  }

  /** A job that fits in one slice is finished when this returns. */
  run<Result>(
    steps: Steps<Result>,
    onResult: (result: Result) => void,
    onError: (error: unknown) => void,
  ): void {
    this.cancel();
    const deadline = performance.now() + SLICE_MILLISECONDS;
    let step: IteratorResult<unknown, Result>;
    try {
      do step = steps.next();
      while (!step.done && !isPromise(step.value) && performance.now() < deadline);
    } catch (error) {
      onError(error);
      return;
    }
    if (step.done) {
      onResult(step.value);
      return;
    }
    this.#job = steps;
    const goOn = (): void => {
      if (this.#job === steps) this.run(steps, onResult, onError);
    };
    if (isPromise(step.value)) step.value.then(goOn);
    else setTimeout(goOn);
  }

  cancel(): void {
    this.#job = undefined;
  }
}
