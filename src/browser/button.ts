// The button that the Vite plugin adds to a page, and the drawer that it opens. It is bundled into one
// script by scripts/build-browser.mjs.

import { button, html } from "../inspector/dom.js";
import { createInspector, type Inspector } from "../inspector/element.js";
import { PageWatcher } from "./page-watcher.js";
import { AGENT_KEY, type Agent } from "./protocol.js";

const TAG = "keyheap-button";
/** After this many milliseconds a worker counts as busy, and the inspector goes on without it. */
const PATIENCE = 1000;

const STYLE = `
:host { all: initial; }
[hidden] { display: none; }
button, div { position: fixed; z-index: 2147483647; }
button {
  right: 12px;
  bottom: 12px;
  padding: 6px 12px;
  border: 1px solid #6b7382;
  border-radius: 15px;
  background: #1b1f27;
  color: #ffffff;
  font: 600 13px/1.3 system-ui, sans-serif;
  cursor: pointer;
}
button[aria-expanded="true"] { bottom: calc(min(680px, 80vh) + 8px); }
div { inset: auto 0 0; height: min(680px, 80vh); box-shadow: 0 0 24px #00000055; }
keyheap-inspector { height: 100%; }
@media print { button, div { display: none; } }
`;

function addButton(agent: Agent): void {
  const drawer = html("div", { hidden: true });
  let inspector: Inspector | undefined;
  const toggle = button("keyheap", "Inspect the wasm memory of this page and its workers", () => {
    drawer.hidden = !drawer.hidden;
    toggle.ariaExpanded = `${!drawer.hidden}`;
    // An inspector reads its source only while it is in the page, and keeps its mark meanwhile.
    inspector ??= createInspector(new PageWatcher(agent, { patience: PATIENCE, isLive: true }));
    drawer.replaceChildren(...(drawer.hidden ? [] : [inspector]));
  });
  toggle.ariaExpanded = "false";

  const host = document.createElement(TAG);
  const shadow = host.attachShadow({ mode: "open" });
  const sheet = new CSSStyleSheet();
  sheet.replaceSync(STYLE);
  shadow.adoptedStyleSheets = [sheet];
  shadow.append(toggle, drawer);
  // The application's own shortcuts must not act on keys that are meant for the inspector.
  for (const type of ["keydown", "keyup"])
    drawer.addEventListener(type, (event) => event.stopPropagation());
  // It is outside the body, which an application may replace or style by its children.
  document.documentElement.append(host);
}

export function start(): void {
  const agent: Agent | undefined = Reflect.get(globalThis, Symbol.for(AGENT_KEY));
  if (agent && !document.querySelector(TAG)) addButton(agent);
}
