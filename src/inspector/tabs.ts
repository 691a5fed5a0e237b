import { delegate, html, patch } from "./dom.js";

/** A tab list with one stop for the Tab key, and arrow keys between its tabs. */
export class Tabs<Name extends string> {
  readonly element: HTMLElement = html("div", { role: "tablist", "aria-label": "Views" });
  #titles: Partial<Record<Name, string>> = {};
  #current: Name | undefined;

  constructor(onChange: () => void) {
    const choose = (index: number): void => {
      const names = this.#names;
      this.current = names.at(index % names.length) as Name;
      (this.element.children[names.indexOf(this.current)] as HTMLElement).focus();
      onChange();
    };
    delegate(this.element, "click", "data-tab", choose);
    this.element.addEventListener("keydown", (event) => {
      if (event.key !== "ArrowLeft" && event.key !== "ArrowRight") return;
      event.preventDefault();
      choose(this.#names.indexOf(this.current) + (event.key === "ArrowLeft" ? -1 : 1));
    });
  }

  /** The tabs to offer, in order. If the chosen one is not among them, the first is current. */
  set titles(titles: Partial<Record<Name, string>>) {
    this.#titles = titles;
    this.#draw();
  }

  get current(): Name {
    return this.#current && this.#current in this.#titles ? this.#current : this.#names[0];
  }

  set current(current: Name) {
    this.#current = current;
    this.#draw();
  }

  get #names(): Name[] {
    return Object.keys(this.#titles) as Name[];
  }

  #draw(): void {
    const tabs = this.#names.map((name, index) => {
      const isCurrent = name === this.current;
      const state = { tabindex: isCurrent ? 0 : -1, "aria-selected": `${isCurrent}` };
      return html(
        "button",
        { type: "button", role: "tab", "data-tab": index, ...state },
        this.#titles[name],
      );
    });
    patch(this.element, ...tabs);
  }
}
