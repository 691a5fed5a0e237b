// The scripts that start an agent. A worker is started from a bootstrap, which loads the agent and
// then the application's script, unchanged.

import type { WatchOptions } from "../library/watcher.js";
import type { AgentConfig } from "./protocol.js";

/** A query parameter, whose value is a kind of script and the worker's label. It is always last. */
const MARKER = /[?&]keyheap-(classic|module|agent)=worker-([\d.]+)$/;

/** The watcher knows keyheap's own frames by this name: see src/library/stacks.ts. */
export const AGENT_PATH = "keyheap-agent.js";

/** `source` is the text of the function that scripts/build-browser.mjs wraps the agent in. */
export function agentScript(source: string, config: AgentConfig): string {
  return `(${source})(${JSON.stringify(config)});\n//# sourceURL=${AGENT_PATH}\n`;
}

export function bootstrapScript(type: WorkerType, agentUrl: string, scriptUrl: string): string {
  const [agent, script] = [JSON.stringify(agentUrl), JSON.stringify(scriptUrl)];
  return type === "module"
    ? `import ${agent};\nimport ${script};\n`
    : `importScripts(${agent});\nimportScripts(${script});\n`;
}

/** The URL at which the host serves a worker's bootstrap, or its agent. `url` has no fragment. */
export function markUrl(url: string, kind: WorkerType | "agent", label: string): string {
  return `${url}${url.includes("?") ? "&" : "?"}keyheap-${kind}=${label.replace(" ", "-")}`;
}

export function isMarked(url: string): boolean {
  return MARKER.test(url);
}

/** What a host answers to a URL from `markUrl`. The URL may be relative to the origin. */
export function answerWorkerRequest(marked: string, source: string, options: WatchOptions): string {
  const [, kind, number] = MARKER.exec(marked) as RegExpExecArray;
  const [url, label] = [marked.replace(MARKER, ""), `worker ${number}`];
  return kind === "agent"
    ? agentScript(source, { options, worker: { label, url } })
    : bootstrapScript(kind as WorkerType, markUrl(url, "agent", label), url);
}

/**
 * A page that is cross-origin isolated starts only workers that have an embedder policy. This one
 * suits any page, and blocks no request of the worker's.
 */
export const WORKER_HEADERS: Record<string, string> = {
  "Content-Type": "text/javascript; charset=utf-8",
  "Cache-Control": "no-store",
  "Cross-Origin-Embedder-Policy": "credentialless",
};
