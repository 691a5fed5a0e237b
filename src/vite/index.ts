export { default, keyheap, type PluginOptions } from "./plugin.js";
