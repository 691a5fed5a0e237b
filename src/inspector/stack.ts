import { shortPlace } from "./columns.js";
import { type DomChild, html } from "./dom.js";

/** A call stack under its heading, innermost first. It is nothing if no stack is known. */
export function stackList(stack: string[] | undefined, heading = "Call stack"): DomChild[] {
  if (!stack?.length) return [];
  const frames = stack.map((frame) => html("li", {}, shortPlace(frame)));
  return [html("h3", {}, heading), html("ol", { class: "stack" }, ...frames)];
}
