import { TYPE } from "../types/view.js";
import { raise, ScriptError, type SourceSpan } from "./error.js";
import { ExpressionCompiler } from "./expressions.js";
import { Locals } from "./locals.js";
import type { Callable, CallFrame, Closure } from "./machine.js";
import { readMember, writeMember } from "./members.js";
import { calculate, infix } from "./operators.js";
import type { Expression, Name, SyntaxNode } from "./syntax.js";
import type { RunMachine } from "./temporaries.js";
import { HeapObject, isTrue, type RunValue, raiseMismatch } from "./values.js";

// A `break`, `continue` or `return` is passed up as a special result, since an exception would cost
// a thousand times as much. Only statements look for such a result, so the compiler refuses a jump
// in the middle of an operand.
const BREAK = Symbol("break");
const CONTINUE = Symbol("continue");
const RETURN = Symbol("return");

type StatementResult = RunValue | symbol;
type CompiledStatement = (frame: CallFrame) => StatementResult;

interface Jumps {
  canBreak: boolean;
  canReturn: boolean;
}

/**
 * What a caught error costs in steps. Making one records a stack and searches the source for its
 * line.
 */
const STEPS_PER_CATCH = 500;

/** Runs a function on a frame that so far holds only its arguments. */
export type CompiledBody = (frame: CallFrame, span: SourceSpan) => RunValue;

export function compileBody(
  machine: RunMachine,
  find: (name: string) => Callable | undefined,
  parameters: Name[],
  statements: Expression[],
): CompiledBody {
  return new StatementCompiler(machine, find).body(parameters, statements);
}

class StatementCompiler extends ExpressionCompiler {
  declare protected readonly machine: RunMachine;
  readonly #find: (name: string) => Callable | undefined;
  readonly #locals = new Locals();
  #resultSlot: number | undefined;

  constructor(machine: RunMachine, find: (name: string) => Callable | undefined) {
    super(machine);
    this.#find = find;
  }

  body(parameters: Name[], statements: Expression[]): CompiledBody {
    for (const parameter of parameters) this.#locals.declare(parameter);
    const run = this.#block(statements, { canBreak: false, canReturn: true });
    const { monitor, temporaries } = this.machine;
    const { count } = this.#locals;
    const steps = this.size + count + 1;
    const resultSlot = this.#resultSlot as number;
    return (frame, span) => {
      monitor.spend(steps, span);
      while (frame.length < count) frame.push(null);
      const mark = temporaries.list.length;
      const { textBytes } = monitor;
      const outcome = run(frame);
      const result = typeof outcome === "symbol" ? frame[resultSlot] : outcome;
      if (temporaries.hasGrown(mark, textBytes)) temporaries.sweep(mark, textBytes, [result], span);
      return result;
    };
  }

  protected override variable(name: string): Closure | undefined {
    const slot = this.#locals.find(name);
    return slot === undefined ? undefined : (frame) => frame[slot];
  }

  protected override find(name: string): Callable | undefined {
    return this.#find(name);
  }

  protected override advice(name: string, isCall: boolean): string {
    if (name.includes("::")) return "Check its spelling, and that its library is loaded.";
    if (this.#find(`math::${name}`)) return `There is a math::${name}.`;
    return isCall ? "A function of another module must start with :::." : "Declare it with let.";
  }

  protected override construct(node: Expression): Closure {
    return this.#control(node, { canBreak: false, canReturn: false }) as Closure;
  }

  #statement(node: Expression, jumps: Jumps): CompiledStatement {
    this.size++;
    this.height++;
    const statement = this.#control(node, jumps);
    this.height--;
    return statement;
  }

  #control(node: Expression, jumps: Jumps): CompiledStatement {
    switch (node.kind) {
      case "if":
        return this.conditional(node, (branch) => this.#statement(branch, jumps));
      case "block":
        return this.#block(node.statements, jumps);
      case "let":
        return this.#store(this.value(node.value), this.#locals.declare(node.variable));
      case "assign":
        return this.#assign(node);
      case "while":
        return this.#while(node, jumps);
      case "for":
        return this.#for(node, jumps);
      case "try":
        return this.#try(node, jumps);
      case "jump":
        return this.#jump(node, jumps);
      default: {
        // `value` counts the node again.
        this.size--;
        this.height--;
        const code = this.value(node);
        this.height++;
        return code;
      }
    }
  }

  #block(nodes: Expression[], jumps: Jumps): CompiledStatement {
    const statements = this.#locals.inScope(() =>
      nodes.map((node) => this.#statement(node, jumps)),
    );
    if (statements.length === 1) return statements[0];
    return (frame) => {
      let outcome: StatementResult = null;
      for (let index = 0; index < statements.length; index++) {
        outcome = statements[index](frame);
        if (typeof outcome === "symbol") break;
      }
      return outcome;
    };
  }

  #store(code: Closure, slot: number): Closure {
    return (frame) => {
      const value = code(frame);
      frame[slot] = value;
      return value;
    };
  }

  #assign({ target, operator, value, span }: SyntaxNode<"assign">): Closure {
    const { machine } = this;
    if (target.kind === "name") {
      const slot = this.#locals.find(target.name);
      if (slot === undefined) {
        const reason = `There is no variable named ${target.name}. Declare it with let.`;
        raise("UNKNOWN_NAME", reason, target.span);
      }
      if (!operator) return this.#store(this.value(value), slot);
      this.height++;
      const code = infix(operator, (frame) => frame[slot], this.value(value), span, machine);
      this.height--;
      return this.#store(code, slot);
    }
    const [objectCode, keyCode, valueCode] = [target.object, target.key, value].map((node) =>
      this.value(node),
    );
    return (frame) => {
      const object = objectCode(frame);
      const key = keyCode(frame);
      const before = operator ? readMember(object, key, target.span, machine.monitor) : null;
      const operand = valueCode(frame);
      const result = operator ? calculate(operator, before, operand, span, machine) : operand;
      writeMember(object, key, result, span, machine.monitor);
      return result;
    };
  }

  #while({ condition, body, span }: SyntaxNode<"while">, jumps: Jumps): CompiledStatement {
    const sizeBefore = this.size;
    const test = this.value(condition);
    return this.#loop(body, jumps, span, sizeBefore, () => (frame) => isTrue(test(frame)));
  }

  #for({ variable, first, limit, body, span }: SyntaxNode<"for">, jumps: Jumps): CompiledStatement {
    const { monitor } = this.machine;
    const firstCode = this.value(first);
    const limitCode = limit && this.value(limit);
    const bound = (value: RunValue, place: SourceSpan): number =>
      Number.isSafeInteger(value)
        ? (value as number)
        : raiseMismatch("An end of a range", "an integer of up to 53 bits", value, place);
    return this.#locals.inScope(() => {
      const slot = this.#locals.declare(variable);
      return this.#loop(body, jumps, span, this.size, (outer) => {
        const source = firstCode(outer);
        let index = limitCode ? bound(source, first.span) : 0;
        const end = limitCode
          ? bound(limitCode(outer), limit.span)
          : loopLengthOf(source, first.span);
        return (frame) => {
          if (index >= end) return false;
          frame[slot] = limitCode ? index : readMember(source, index, first.span, monitor);
          index++;
          return true;
        };
      });
    });
  }

  /**
   * Compiles a loop. `begin` starts it, and returns a function that says whether there is another
   * turn.
   */
  #loop(
    node: Expression,
    { canReturn }: Jumps,
    span: SourceSpan,
    sizeBefore: number,
    begin: (frame: CallFrame) => (frame: CallFrame) => boolean,
  ): CompiledStatement {
    const { monitor, temporaries } = this.machine;
    const body = this.#statement(node, { canBreak: true, canReturn });
    const steps = this.size - sizeBefore + 1;
    return (frame) => {
      const advance = begin(frame);
      const mark = temporaries.list.length;
      const { textBytes } = monitor;
      while (advance(frame)) {
        monitor.spend(steps, span);
        const outcome = body(frame);
        if (outcome === BREAK) break;
        if (outcome === RETURN) return outcome;
        if (temporaries.hasGrown(mark, textBytes)) temporaries.sweep(mark, textBytes, frame, span);
      }
      return null;
    };
  }

  #try({ body, variables, handler, span }: SyntaxNode<"try">, jumps: Jumps): CompiledStatement {
    const { monitor } = this.machine;
    const attempt = this.#statement(body, jumps);
    return this.#locals.inScope(() => {
      const [reasonSlot, codeSlot] = variables.map((variable) => this.#locals.declare(variable));
      const recover = this.#statement(handler, jumps);
      return (frame) => {
        const { depth, frames } = monitor;
        try {
          return attempt(frame);
        } catch (error) {
          if (!(error instanceof ScriptError)) throw error;
          // If the monitor has stopped the run, this throws again, whichever error was caught.
          monitor.check(span);
          monitor.spend(STEPS_PER_CATCH, span);
          monitor.depth = depth;
          monitor.frames = frames;
          if (reasonSlot !== undefined) frame[reasonSlot] = error.reason;
          if (codeSlot !== undefined) frame[codeSlot] = error.code;
        }
        return recover(frame);
      };
    });
  }

  #jump(
    { keyword, value, span }: SyntaxNode<"jump">,
    { canBreak, canReturn }: Jumps,
  ): CompiledStatement {
    if (keyword !== "return") {
      if (!canBreak) raise("SYNTAX", `${keyword} must be a statement of a loop.`, span);
      const outcome = keyword === "break" ? BREAK : CONTINUE;
      return () => outcome;
    }
    if (!canReturn) raise("SYNTAX", "return must be a statement, not part of a value.", span);
    const code = value ? this.value(value) : () => null;
    this.#resultSlot ??= this.#locals.reserve();
    const slot = this.#resultSlot;
    return (frame) => {
      frame[slot] = code(frame);
      return RETURN;
    };
  }
}

function loopLengthOf(value: RunValue, span: SourceSpan): number {
  const type = value instanceof HeapObject ? value.view[TYPE] : undefined;
  if (type?.kind === "array") return type.definition.length as number;
  raiseMismatch("What for runs over", "an array or a range, as in 0..10", value, span);
}
