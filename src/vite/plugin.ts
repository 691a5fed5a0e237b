import type { Plugin, ResolvedConfig, ViteDevServer } from "vite";
import {
  AGENT_PATH,
  agentScript,
  answerWorkerRequest,
  isMarked,
  WORKER_HEADERS,
} from "../browser/bootstrap.js";
import { AGENT_SOURCE, BUTTON_SOURCE } from "../browser/scripts.generated.js";
import { checkWatchOptions, type WatchOptions } from "../library/watcher.js";
import { refuse } from "../types/error.js";

export interface PluginOptions extends WatchOptions {
  /** Also watches in what `vite build` writes. It then has source maps, unless you say otherwise. */
  build?: boolean;
}

const BUTTON_PATH = "keyheap-button.js";
const VITE_CLIENT = /[/\\]vite[/\\]dist[/\\]client[/\\]client\.mjs(\?|$)/;

/** The two scripts of a page, by their paths. Vite's client may bring them to a worker too. */
function pageScripts(options: WatchOptions, hostStartsWorkers: boolean): Map<string, string> {
  const inPage = (script: string): string => `if (globalThis.document) ${script}`;
  return new Map([
    [AGENT_PATH, inPage(agentScript(AGENT_SOURCE, { options, hostStartsWorkers }))],
    [BUTTON_PATH, inPage(`(${BUTTON_SOURCE})();\n`)],
  ]);
}

function serve(server: ViteDevServer, scripts: Map<string, string>, options: WatchOptions): void {
  const { base, server: settings } = server.config;
  server.middlewares.use(({ url = "", originalUrl = url }, response, next) => {
    const [path] = originalUrl.split("?");
    // A path that starts with two slashes would name another host in a bootstrap.
    const body =
      isMarked(originalUrl) && /^\/[^/\\]/.test(path)
        ? answerWorkerRequest(originalUrl, AGENT_SOURCE, options)
        : path.startsWith(base) && scripts.get(path.slice(base.length));
    if (!body) return next();
    for (const [name, value] of Object.entries({ ...WORKER_HEADERS, ...settings.headers })) {
      if (value !== undefined && !response.hasHeader(name)) response.setHeader(name, value);
    }
    response.end(body);
  });
}

/**
 * In development, watches the wasm libraries of the page and of its workers, and adds a button that
 * opens the inspector on them all. It adds nothing to a build unless `build` is set.
 */
export function keyheap(options: PluginOptions = {}): Plugin {
  checkWatchOptions(options, "the keyheap plugin", "build");
  const { build = false, ...watchOptions } = options;
  if (typeof build !== "boolean") refuse("build", "true or false", build);
  let config: ResolvedConfig;
  let scripts: Map<string, string>;

  /** With a relative base, a script's URL depends on the depth of the page. */
  const urlOf = (path: string, page: string): string =>
    config.base === "./"
      ? (page.split("/").slice(2).fill("../").join("") || "./") + path
      : config.base + path;

  return {
    name: "keyheap",
    // Its middleware comes after those of other plugins, which may set headers.
    enforce: "post",
    apply: (_, { command }) => command === "serve" || build,

    config: (given, { command }) =>
      command === "build" ? { build: { sourcemap: given.build?.sourcemap ?? true } } : undefined,

    configResolved(resolved) {
      config = resolved;
      scripts = pageScripts(watchOptions, resolved.command === "serve");
    },

    configureServer: (server) => serve(server, scripts, watchOptions),

    transformIndexHtml: {
      order: "post",
      // They are classic scripts, so that the agent runs before every script of the application.
      handler: (_, { path }) => [
        { tag: "script", attrs: { src: urlOf(AGENT_PATH, path) }, injectTo: "head-prepend" },
        { tag: "script", attrs: { src: urlOf(BUTTON_PATH, path), defer: true }, injectTo: "head" },
      ],
    },

    // A framework that writes its own HTML still loads Vite's client, which then brings the scripts.
    resolveId: (id) => (id.startsWith("/") && scripts.has(id.slice(1)) ? id : undefined),
    load: (id) => (id.startsWith("/") ? scripts.get(id.slice(1)) : undefined),
    transform(code, id) {
      if (!VITE_CLIENT.test(id)) return undefined;
      const imports = [...scripts.keys()].map((path) => `import "/${path}";`);
      return { code: `${code}\n${imports.join("")}\n`, map: null };
    },

    generateBundle() {
      if (config.build.ssr) return;
      for (const [fileName, source] of scripts) this.emitFile({ type: "asset", fileName, source });
    },
  };
}

export default keyheap;
