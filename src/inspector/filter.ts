import { FILTER_FIELDS } from "../report/where.js";
import { ScriptError } from "../script/error.js";
import { compileWhere } from "../script/where.js";
import { html, patch } from "./dom.js";
import type { Test } from "./query.js";

/** The text box for a filter expression. While its text is wrong, the last good filter holds. */
export class FilterBox {
  readonly input: HTMLInputElement = html("input", {
    type: "search",
    class: "filter",
    placeholder: 'Filter: a word, or type == "Mesh" && size > 1024',
    title: `Fields: ${Object.keys(FILTER_FIELDS).join(", ")}`,
    spellcheck: "false",
    autocomplete: "off",
    "aria-label": "Filter",
    "aria-describedby": "filter-fault",
  });
  readonly fault: HTMLElement = html("div", { id: "filter-fault", class: "fault", role: "status" });
  test: Test | undefined;
  /** The text that `test` was made from. */
  text = "";

  constructor(onChange: () => void) {
    this.input.addEventListener("input", () => {
      try {
        this.test = compileSearch(this.input.value);
        this.text = this.input.value;
      } catch (error) {
        this.#showFault(error);
        return;
      }
      this.#showFault(undefined);
      onChange();
    });
  }

  /** For a filter that compiled, and then failed on a row. */
  reject(error: ScriptError): void {
    this.test = undefined;
    this.text = "";
    this.#showFault(error);
  }

  #showFault(error: unknown): void {
    if (error !== undefined && !(error instanceof ScriptError)) throw error;
    this.input.ariaInvalid = `${!!error}`;
    patch(this.fault, error && `Column ${error.start + 1}: ${error.reason}`);
  }
}

/**
 * One word, such as `Mesh` or `scene.ts:40`, or any text in quotes, is looked for in types, keys,
 * sites and threads. A number is also taken as an address inside a block. Anything else is an expression.
 */
function compileSearch(source: string): Test | undefined {
  const text = source.trim().toLowerCase();
  if (!text) return undefined;
  const quoted = /^"([^"\\]*)"$|^'([^'\\]*)'$/.exec(text);
  if (!quoted && /[\s"'=<>!&|()]/.test(text)) return compileWhere(source);

  const address = /^(0x[\da-f]+|\d+)$/.test(text) ? Number(text) : -1;
  const hasAddress: Test = (block) =>
    block.address <= address && address < block.address + (block.size || 1);
  if (address >= 0 && text.startsWith("0x")) return hasAddress;

  const word = quoted ? (quoted[1] ?? quoted[2]) : text;
  const hasWord = (value: unknown): boolean =>
    typeof value === "string" && value.toLowerCase().includes(word);
  return (block) =>
    hasAddress(block) ||
    hasWord(block.type) ||
    hasWord(block.key) ||
    hasWord(block.site) ||
    hasWord(block.thread);
}
