// The part of Markdown that the docs use, as the macros of a manual page.

/** Text that roff prints as it stands, wherever in a line it is put. */
export function literal(text: string): string {
  const special: Record<string, string> = {
    "\\": "\\e",
    "-": "\\-",
    "'": "\\(aq",
    "`": "\\(ga",
    '"': "\\(dq",
  };
  const coded = (character: string): string =>
    `\\[u${(character.codePointAt(0) ?? 0).toString(16).toUpperCase().padStart(4, "0")}]`;
  return text.replace(/[\\\-'`"]|[^\0-\x7f]/gu, (one) => special[one] ?? coded(one)).replace(/^\./gm, "\\&.");
}

export const bold = (text: string): string => `\\fB${literal(text)}\\fR`;
export const heading = (macro: "SH" | "SS", text: string): string => `.${macro} "${literal(text)}"`;
export const verbatim = (text: string): string => `.IP "" 2\n.EX\n${literal(text)}\n.EE`;

const INLINE = /`([^`]+)`|\*\*(.+?)\*\*|\*(\w[^*`]*)\*|\[([^\]]+)\]\(([^)#]*)[^)]*\)|([^`*[]+|.)/gs;

function inline(markdown: string): string {
  return markdown.replace(INLINE, (_, code, strong, stressed, label, target, plain): string => {
    if (code) return bold(code);
    if (strong || stressed) return `\\fI${inline(strong ?? stressed)}\\fR`;
    // The pages are installed with the package, so their names lead somewhere.
    if (label) return `${inline(label)}${target ? ` (${literal(target)})` : ""}`;
    return literal(plain);
  });
}

const cellsOf = (row: string): string[] =>
  row
    .split(/(?<!\\)\|/)
    .slice(1, -1)
    .map((cell) => cell.trim().replaceAll("\\|", "|"));

/** Rows become a list of terms, since few of the tables would fit a terminal. */
function table(block: string): string {
  const [titles = [], , ...rows] = block.split("\n").map(cellsOf);
  const entry = ([term = "", ...cells]: string[]): string => {
    const lines = cells.flatMap((cell, i) => {
      const title = titles[i + 1];
      const isNamed = title && cells.length > 1 && !/^(meaning|does)$/.test(title);
      return cell ? inline(isNamed ? `${title}: ${cell}` : cell) : [];
    });
    return [".TP", inline(term) || "\\&", lines.join("\n.br\n") || "\\&"].join("\n");
  };
  return rows.map(entry).join("\n");
}

function blockOf(block: string): string {
  const [, level, title] = /^(#+) (.*)/.exec(block) ?? [];
  if (level && title) {
    const text = title.replaceAll("`", "");
    return level.length > 2 ? heading("SS", text) : heading("SH", text.toUpperCase());
  }
  if (block.startsWith("```")) return verbatim(block.replace(/^```.*\n|\n```$/g, ""));
  if (block.startsWith("    ")) return verbatim(block.replace(/^ {4}/gm, ""));
  if (block.startsWith("|")) return table(block);
  const flowing = (text: string): string => inline(text.trim().replace(/\s*\n\s*/g, " "));
  return block
    .split(/^(?=(?:-|\d+\.) )/m)
    .map((part) => {
      const [, mark, item] = /^(-|\d+\.) (.*)/s.exec(part) ?? [];
      return item ? `.IP ${mark === "-" ? "\\(bu" : mark} 3\n${flowing(item)}` : `.PP\n${flowing(part)}`;
    })
    .join("\n");
}

export function roffOf(markdown: string): string {
  const blocks = markdown.match(/^```.*\n[\s\S]*?^```$|^#+ .*|^.+(?:\n(?!```).+)*/gm) ?? [];
  return blocks.map(blockOf).join("\n");
}
