export { createInspector, defineInspector, type Inspector } from "./element.js";
export type { InspectorSource } from "./feed.js";
