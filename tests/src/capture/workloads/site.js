// Renders articles.tsv into a cache of web pages, prints one line and waits.
"use strict";

const fs = require("fs");
const readline = require("readline");

const byTag = new Map();
const cache = new Map();

function element(tag, props, ...children) {
  return { tag, props, children };
}

function render(node) {
  if (typeof node === "string") return node;
  const props = Object.entries(node.props).map(([name, value]) => ` ${name}="${value}"`);
  return `<${node.tag}${props.join("")}>${node.children.map(render).join("")}</${node.tag}>`;
}

function slug(text) {
  return text.toLowerCase().match(/[a-z]+/g).slice(0, 6).join("-");
}

function link(folder, text) {
  return element("a", { href: `/${folder}/${slug(text)}` }, text);
}

function view(article) {
  const related = byTag.get(article.tags[0]).slice(-4, -1);
  return element(
    "article",
    { id: `post-${article.id}` },
    element("h1", {}, article.title),
    element("time", {}, article.published.toISOString()),
    link("authors", article.author),
    ...article.sentences.map((text) => element("p", { class: "body" }, text)),
    element("nav", {}, ...article.tags.map((tag) => link("tags", tag))),
    element("ul", {}, ...related.map((other) => element("li", {}, link("posts", other.title)))),
  );
}

function publish(line) {
  const [id, time, author, tags, title, body] = line.split("\t");
  const article = {
    id: Number(id),
    published: new Date(time * 1000),
    author,
    tags: tags.split(","),
    title,
    sentences: body.split(/(?<=\.) /),
  };
  for (const tag of article.tags) {
    if (!byTag.has(tag)) byTag.set(tag, []);
    byTag.get(tag).push(article);
  }
  const tree = view(article);
  const html = render(tree);
  const headers = { "content-type": "text/html", "content-length": Buffer.byteLength(html) };
  cache.set(`/posts/${id}/${slug(title)}`, { article, tree, html, headers });
}

readline
  .createInterface({ input: fs.createReadStream("articles.tsv") })
  .on("line", publish)
  .on("close", () => {
    console.log(`${cache.size} pages under ${byTag.size} tags`);
    process.stdin.resume();
  });
