// Writes a snapshot as a sampling heap profile, the format of V8's `HeapProfiler.stopSampling`.
// Chrome DevTools and speedscope draw it as a flame graph of the live bytes by call stack.

import { familyOf } from "./groups.js";
import type { Snapshot } from "./model.js";
import { checkSnapshot } from "./validate.js";

interface ProfileFrame {
  functionName: string;
  scriptId: string;
  url: string;
  /** Both count from 0, and are -1 where there is no place. */
  lineNumber: number;
  columnNumber: number;
}

interface ProfileNode {
  callFrame: ProfileFrame;
  selfSize: number;
  id: number;
  children: ProfileNode[];
}

/** A frame of a row's stack is `file:line:column`, or `function (place)`. */
function callFrameOf(frame: string): ProfileFrame {
  const [, name, place = frame] = /^(.+) \((.*(?::\d+|wasm-function\[.*))\)$/.exec(frame) ?? [];
  const [, url = "", line = 0, column = 0] = /^(.*?):(\d+)(?::(\d+))?$/.exec(place) ?? [];
  // Viewers label a frame by its function, so a line of JavaScript is named after its place.
  const functionName = name ?? (url ? `${url.split(/[/\\]/).at(-1)}:${line}` : frame);
  return {
    functionName,
    scriptId: "0",
    url,
    lineNumber: Number(line) - 1,
    columnNumber: Number(column) - 1,
  };
}

/** The text of a `.heapprofile` file. Each stack ends in a frame that is named after the blocks' type. */
export function toHeapProfile(snapshot: Snapshot): string {
  const { blocks } = checkSnapshot(snapshot, "The argument of toHeapProfile");
  const nodes: ProfileNode[] = [];
  const addNode = (callFrame: ProfileFrame): ProfileNode => {
    nodes.push({ callFrame, selfSize: 0, id: nodes.length + 1, children: [] });
    return nodes[nodes.length - 1];
  };
  const head = addNode(callFrameOf("(root)"));
  const nodesByPath = new Map<string, ProfileNode>();
  for (const { thread, stack, site = "(no site)", type, size } of blocks) {
    const outermostFirst = [...(stack ?? [site])].reverse();
    let node = head;
    for (const frame of [...(thread ? [thread] : []), ...outermostFirst, familyOf(type)]) {
      const path = `${node.id} ${frame}`;
      if (!nodesByPath.has(path)) {
        nodesByPath.set(path, addNode(callFrameOf(frame)));
        node.children.push(nodes[nodes.length - 1]);
      }
      node = nodesByPath.get(path) as ProfileNode;
    }
    node.selfSize += size;
  }
  const samples = nodes
    .filter(({ selfSize }) => selfSize)
    .map(({ selfSize, id }, index) => ({ size: selfSize, nodeId: id, ordinal: index + 1 }));
  return JSON.stringify({ head, samples });
}
