// Lists the declarations of a tree, and finds for each type a way to write it in C.

import { childrenOf, hasChild, type Node, partsOf, written } from "./tree.js";

/** A struct, a union or an enum. */
export interface Tagged {
  node: Node;
  /** The typedef that gives it its name. */
  typedef?: Node;
  /** The record and the field whose type it is, if it has no tag. */
  parent?: Tagged;
  field?: Node;
  /** Whether that field is its only use, and holds it in place. */
  isInline?: boolean;
  /** Absent for an anonymous member. */
  spelling?: string;
}

export interface HeaderSurvey {
  /** Those that are defined, each before those inside it. */
  definitions: Tagged[];
  /** Those that are only declared. */
  declarations: Tagged[];
  typedefs: Node[];
  /** Functions and variables. */
  uses: Node[];
}

export function keywordOf(node: Node): string {
  return node.tagUsed ?? "enum";
}

function startOf(node: Node | undefined): number {
  return written(node?.range?.begin).offset ?? 0;
}

/** The struct, union or enum that a typedef names directly. */
function typedefTargetOf(typedef: Node): Node | undefined {
  let [type] = partsOf(typedef);
  while (type && /^(Elaborated|Paren|Qual|Attributed)Type$/.test(type.kind)) {
    type = partsOf(type).at(-1) as Node;
  }
  return /^(Record|Enum)Type$/.test(type?.kind) ? type.decl : undefined;
}

/** What is left of a declaration's type without the unnamed type in it. */
function declaratorOf({ type }: Node): string {
  return type?.qualType.replace(/\((?:unnamed|anonymous).*:\d+:\d+\)/, "") ?? "";
}

/** From a field, a typedef or a variable of an unnamed type, or of pointers to it or arrays of it. */
function spellThrough(expression: string, user: Node): string {
  return `__typeof__(${"*".repeat(declaratorOf(user).match(/[*[]/g)?.length ?? 0)}${expression})`;
}

/** The members of an anonymous struct or union are reached through the record around it. */
export function fieldExpression(record: Tagged, field: Node): string | undefined {
  if (record.spelling) return `((${record.spelling} *)0)->${field.name}`;
  return record.parent && !record.field?.name ? fieldExpression(record.parent, field) : undefined;
}

export function surveyHeader(tree: Node): HeaderSurvey {
  const top = (tree.inner ?? []).filter((node) => !node.isImplicit);
  const typedefs = top.filter(({ kind }) => kind === "TypedefDecl");
  const namers = new Map<string, Node>();
  for (const typedef of typedefs) {
    // With an alignment of its own, a typedef is another type.
    const target = hasChild(typedef, "AlignedAttr") ? undefined : typedefTargetOf(typedef);
    const key = target && (target.name || target.id);
    if (key && (!namers.has(key) || typedef.name === key)) namers.set(key, typedef);
  }

  const definitions: Tagged[] = [];
  const declared = new Map<string, Tagged>();
  const visit = (siblings: Node[], parent?: Tagged): void => {
    for (const [index, node] of siblings.entries()) {
      if (node.kind !== "RecordDecl" && node.kind !== "EnumDecl") continue;
      const tagged: Tagged = { node, typedef: namers.get(node.name || node.id) };
      // What is declared with an unnamed type comes straight after it.
      const next: Node | undefined = siblings[index + 1];
      const isUsed = startOf(next) <= startOf(node);
      const user = next?.type && isUsed ? next : undefined;
      if (node.name) tagged.spelling = `${keywordOf(node)} ${node.name}`;
      else if (tagged.typedef) tagged.spelling = tagged.typedef.name;
      else if (parent && user) {
        const after: Node | undefined = siblings[index + 2];
        const isShared =
          !!user.name &&
          !!after?.type &&
          startOf(after) === startOf(user) &&
          after.type.qualType.includes("(");
        Object.assign(tagged, {
          parent,
          field: user,
          isInline: !isShared && !declaratorOf(user).includes("*"),
        });
        const expression = user.name && !user.isBitfield && fieldExpression(parent, user);
        if (expression) tagged.spelling = spellThrough(expression, user);
      } else if (user?.kind === "TypedefDecl" || user?.kind === "VarDecl") {
        const expression = user.kind === "VarDecl" ? `${user.name}` : `*(${user.name} *)0`;
        Object.assign(tagged, { field: user, spelling: spellThrough(expression, user) });
      }
      if (node.completeDefinition || childrenOf(node, "EnumConstantDecl").length) {
        definitions.push(tagged);
        visit(node.inner ?? [], tagged);
      } else if (node.name && !declared.has(node.name)) declared.set(node.name, tagged);
    }
  };
  visit(top);
  for (const { node } of definitions) declared.delete(node.name ?? "");
  const uses = top.filter(({ kind }) => kind === "FunctionDecl" || kind === "VarDecl");
  return { definitions, declarations: [...declared.values()], typedefs, uses };
}
