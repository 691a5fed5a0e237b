import { delegate, html, patch } from "./dom.js";

/** A tab list with one stop for the Tab key, and arrow keys between its tabs. */
export class Tabs<Name extends string> {
  readonly element: HTMLElement = html("div", { role: "tablist", "aria-label": "Views" });
  readonly #titles: Record<Name, string>;
  readonly #names: Name[];
  #index = 0;

  constructor(titles: Record<Name, string>, onChange: () => void) {
    this.#titles = titles;
    this.#names = Object.keys(titles) as Name[];
    const choose = (index: number): void => {
      this.current = this.#names.at(index % this.#names.length) as Name;
      (this.element.children[this.#index] as HTMLElement).focus();
      onChange();
    };
    delegate(this.element, "click", "data-tab", choose);
    this.element.addEventListener("keydown", (event) => {
      if (event.key !== "ArrowLeft" && event.key !== "ArrowRight") return;
      event.preventDefault();
      choose(this.#index + (event.key === "ArrowLeft" ? -1 : 1));
    });
    this.current = this.#names[0];
  }

  get current(): Name {
    return this.#names[this.#index];
  }

  set current(current: Name) {
    this.#index = this.#names.indexOf(current);
    const tabs = this.#names.map((name, index) => {
      const state = { tabindex: name === current ? 0 : -1, "aria-selected": `${name === current}` };
      return html(
        "button",
        { type: "button", role: "tab", "data-tab": index, ...state },
        this.#titles[name],
      );
    });
    patch(this.element, ...tabs);
  }
}
