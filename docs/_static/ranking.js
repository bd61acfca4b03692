"use strict";
// Orders the search's results. Sphinx scores all pages alike that have the words at all, so this adds
// how much each page says of the whole phrase. conf.py writes PAGES, and says what it holds.

const SCORES = {pinned: 200, key: 70, title: 25, heading: 8, doubling: 6};

function plainWords(text) {
  return text.toLowerCase().replace(/[^\p{L}\p{N}]+/gu, " ").trim();
}

// How often `phrase` stands in `text` as whole words, or in the plural.
function mentions(text, phrase) {
  return text.match(new RegExp(`(?<![^ |])${phrase}s?(?![^ |])`, "g"))?.length ?? 0;
}

document.addEventListener("DOMContentLoaded", () => {
  const phrase = plainWords(new URLSearchParams(location.search).get("q") ?? "");
  if (!phrase) return;
  Scorer.score = ([name, , , , score]) => {
    const page = PAGES[name];
    if (!page) return score;
    return score
      + SCORES.pinned * page.pinned.split("|").includes(phrase)
      + SCORES.key * Math.min(mentions(page.keys, phrase), 1)
      + SCORES.title * Math.min(mentions(page.title, phrase), 1)
      + SCORES.heading * Math.min(mentions(page.headings, phrase), 2)
      + SCORES.doubling * Math.log2(1 + mentions(page.prose, phrase));
  };
});
