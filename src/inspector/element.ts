import { fail } from "../types/error.js";
import { checkSource, type InspectorSource } from "./feed.js";
import { Panel } from "./panel.js";
import { STYLE } from "./style.js";

const TAG = "keyheap-inspector";

/** `<keyheap-inspector>`. The attribute `theme="light"` or `"dark"` overrides the system's. */
export interface Inspector extends HTMLElement {
  /** A live heap, which is watched while the element is in a document, or a snapshot. */
  source: InspectorSource | undefined;
}

declare global {
  interface HTMLElementTagNameMap {
    "keyheap-inspector": Inspector;
  }
}

/** Registers `<keyheap-inspector>`. A second call does nothing. */
export function defineInspector(): void {
  if (typeof customElements === "undefined") {
    fail(
      "INVALID_VALUE",
      "The inspector needs a page. Elsewhere, print formatLeaks(findLeaks(heap.snapshot())).",
    );
  }
  if (customElements.get(TAG)) return;
  // A constructed sheet passes a Content-Security-Policy that forbids inline styles.
  const sheet = new CSSStyleSheet();
  sheet.replaceSync(STYLE);

  // Declared here since HTMLElement does not exist in Node, where this module must still load.
  class InspectorElement extends HTMLElement implements Inspector {
    readonly #panel = new Panel();

    constructor() {
      super();
      const shadow = this.attachShadow({ mode: "open" });
      shadow.adoptedStyleSheets = [sheet];
      shadow.append(this.#panel.element);
      // A value set before the element was defined hides the accessor.
      const early = Object.getOwnPropertyDescriptor(this, "source");
      if (early && Reflect.deleteProperty(this, "source")) this.source = early.value;
    }

    get source(): InspectorSource | undefined {
      return this.#panel.source;
    }

    set source(source: InspectorSource | undefined) {
      if (source !== this.source) this.#panel.show(checkSource(source));
    }

    connectedCallback(): void {
      this.#panel.start();
    }

    disconnectedCallback(): void {
      this.#panel.stop();
    }
  }
  customElements.define(TAG, InspectorElement);
}

/** A new inspector, for you to put in the page: `document.body.append(createInspector(heap))`. */
export function createInspector(source?: InspectorSource): Inspector {
  defineInspector();
  const inspector = document.createElement(TAG);
  inspector.source = source;
  return inspector;
}
