// Clang's syntax tree, as `-ast-dump=json` prints it.

export interface ClangLocation {
  file?: string;
  /** In bytes from the start of the file. */
  offset?: number;
  tokLen?: number;
  /** Set instead of the others inside a macro. */
  spellingLoc?: ClangLocation;
  expansionLoc?: ClangLocation;
}

/** A declaration, a type, an attribute or an expression, with the properties that are used here. */
export interface Node {
  id: string;
  kind: string;
  name?: string;
  inner?: Node[];
  loc?: ClangLocation;
  range?: { begin: ClangLocation; end: ClangLocation };
  type?: { qualType: string };
  /** What a typedef, record or enum type refers to. */
  decl?: Node;
  ownedTagDecl?: Node;
  tagUsed?: "struct" | "union";
  completeDefinition?: boolean;
  isImplicit?: boolean;
  isInvalid?: boolean;
  isBitfield?: boolean;
  qualifiers?: string;
  variadic?: boolean;
  /** Set for a variable that has an initialiser. */
  init?: string;
  storageClass?: string;
  mangledName?: string;
  size?: number;
  value?: string;
}

export function childrenOf(node: Node, kind: string): Node[] {
  return (node.inner ?? []).filter((child) => child.kind === kind);
}

export function hasChild(node: Node, kind: string): boolean {
  return childrenOf(node, kind).length > 0;
}

/** The value of a width, an alignment or an enumerator, which may be under a conversion. */
export function constantIn(node: Node): bigint | undefined {
  const [expression] = (node.inner ?? []).filter(({ kind }) => kind?.endsWith("Expr"));
  if (expression?.kind === "ImplicitCastExpr") return constantIn(expression);
  const value = expression?.kind === "ConstantExpr" ? expression.value : undefined;
  return /^-?\d+$/.test(value ?? "") ? BigInt(value as string) : undefined;
}

/** The types that a type is made of. If it is only another name for one, that one is last. */
export function partsOf(node: Node): Node[] {
  return (node.inner ?? []).filter(({ kind }) => kind?.endsWith("Type"));
}

/** Where the user wrote it: for what a macro made, the use of the macro. */
export function written(location: ClangLocation = {}): ClangLocation {
  return location.expansionLoc ?? location;
}

/** Clang names a file only where it differs from the last that it printed. This names it always. */
export function parseTree(json: string): Node {
  let file: string | undefined;
  const complete = (location: ClangLocation | undefined): void => {
    if (!location) return;
    complete(location.spellingLoc);
    complete(location.expansionLoc);
    if (location.offset === undefined) return;
    file = location.file ?? file;
    location.file = file;
  };
  const root: Node = JSON.parse(json);
  // A long expression is a deep tree, so this does not recurse.
  for (const pending = [root]; pending.length; ) {
    const { loc, range, inner = [] } = pending.pop() as Node;
    for (const location of [loc, range?.begin, range?.end]) complete(location);
    for (let index = inner.length; index--; ) pending.push(inner[index]);
  }
  return root;
}
