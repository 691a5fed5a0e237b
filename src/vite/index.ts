export { keyheap, keyheap as default, type PluginOptions } from "./plugin.js";
