// Users' text enters the page only through these functions, and only as text nodes and attribute
// values. Nothing in the inspector parses markup.

import { printable } from "../types/error.js";

export type Attributes = Record<string, string | number | boolean | undefined>;
export type DomChild = Node | string | false | undefined;

function fill<Made extends Element>(
  element: Made,
  attributes: Attributes,
  children: DomChild[],
): Made {
  for (const [name, value] of Object.entries(attributes)) {
    if (value === undefined || value === false) continue;
    element.setAttribute(name, value === true ? "" : printable(String(value)));
  }
  element.append(...toNodes(children));
  return element;
}

function toNodes(children: DomChild[]): Node[] {
  return children.flatMap((child) => {
    if (!child) return [];
    return typeof child === "string" ? document.createTextNode(printable(child)) : child;
  });
}

export function html<Tag extends keyof HTMLElementTagNameMap>(
  tag: Tag,
  attributes: Attributes = {},
  ...children: DomChild[]
): HTMLElementTagNameMap[Tag] {
  return fill(document.createElement(tag), attributes, children);
}

export function svg(tag: string, attributes: Attributes = {}, ...children: DomChild[]): SVGElement {
  return fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

export function button(label: string, title: string, onClick: () => void): HTMLButtonElement {
  const element = html("button", { type: "button", title }, label);
  element.addEventListener("click", onClick);
  return element;
}

/** Its colour is an SVG attribute, because a strict policy forbids the `style` attribute. */
export function swatch(fill: string): SVGElement {
  const square = svg("rect", { width: 10, height: 10, rx: 2, fill });
  return svg("svg", { class: "swatch", viewBox: "0 0 10 10", "aria-hidden": "true" }, square);
}

/**
 * Makes the children of `parent` like `children`, keeping the nodes that it can. A live heap is
 * redrawn twice a second, which must not drop the focus, a text selection or half a click.
 * Listeners are not carried over: use `delegate`.
 */
export function patch(parent: Element, ...children: DomChild[]): void {
  patchNodes(parent, toNodes(children));
}

function patchNodes(parent: Node, wanted: Node[]): void {
  for (const [index, node] of wanted.entries()) {
    const old = parent.childNodes[index];
    if (!old) parent.appendChild(node);
    else if (old.nodeName !== node.nodeName) old.replaceWith(node);
    else if (old instanceof Element && node instanceof Element) {
      for (const name of old.getAttributeNames()) {
        if (!node.hasAttribute(name)) old.removeAttribute(name);
      }
      for (const { name, value } of Array.from(node.attributes)) {
        if (old.getAttribute(name) !== value) old.setAttribute(name, value);
      }
      patchNodes(old, Array.from(node.childNodes));
    } else if (old.nodeValue !== node.nodeValue) old.nodeValue = node.nodeValue;
  }
  while (parent.childNodes.length > wanted.length) parent.lastChild?.remove();
}

/** Calls `handle` with the number in the attribute of the descendant that the event came from. */
export function delegate(
  parent: Element,
  type: string,
  attribute: string,
  handle: (value: number) => void,
): void {
  parent.addEventListener(type, ({ target }) => {
    const source = (target as Element).closest(`[${attribute}]`);
    if (source) handle(Number(source.getAttribute(attribute)));
  });
}
