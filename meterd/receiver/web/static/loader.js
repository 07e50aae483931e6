// Lets files be dropped, in several goes, and lists them. The form works without it.
"use strict";

const form = document.querySelector("form[data-most-bytes]");
const zone = form.querySelector(".drop");
const input = zone.querySelector("input");
const list = form.querySelector(".chosen");
const problem = form.querySelector(".banner");
const submit = form.querySelector("[type=submit]");
const label = submit.textContent;
let chosen = [];

function make(tag, className, textContent) {
  return Object.assign(document.createElement(tag), { className, textContent });
}

function size(bytes) {
  return bytes < 1 << 20 ? `${Math.ceil(bytes / 1024)} KB` : `${(bytes / (1 << 20)).toFixed(1)} MB`;
}

function row(file) {
  const remove = Object.assign(make("button", "quiet", "Remove"), { type: "button" });
  remove.addEventListener("click", () => choose(chosen.filter((other) => other !== file)));
  const item = make("li", "", "");
  item.append(make("span", "name", file.name), make("span", "note", size(file.size)), remove);
  return item;
}

function choose(files) {
  chosen = files;
  const transfer = new DataTransfer();
  chosen.forEach((file) => transfer.items.add(file));
  input.files = transfer.files;
  list.replaceChildren(...chosen.map(row));
  list.hidden = !chosen.length;
  const bytes = chosen.reduce((sum, file) => sum + file.size, 0);
  const tooMuch = bytes > form.dataset.mostBytes || chosen.length > form.dataset.mostFiles;
  problem.textContent = "That is too much for one load. Zip the files, or remove some.";
  problem.hidden = !tooMuch;
  submit.disabled = tooMuch;
  submit.textContent = label;
}

zone.classList.add("scripted");
input.addEventListener("change", () => choose([...chosen, ...input.files]));
// The whole page takes a drop, or a near miss would make the browser open the file instead.
document.addEventListener("dragover", (event) => {
  event.preventDefault();
  zone.classList.add("over");
});
document.addEventListener("dragleave", () => zone.classList.remove("over"));
document.addEventListener("drop", (event) => {
  event.preventDefault();
  zone.classList.remove("over");
  const items = [...event.dataTransfer.items].filter((item) => item.kind === "file");
  const files = items.filter((item) => !item.webkitGetAsEntry()?.isDirectory);
  choose([...chosen, ...files.map((item) => item.getAsFile())]);
  if (files.length < items.length) {
    problem.textContent = "A folder cannot be sent. Drop the files in it, or zip it.";
    problem.hidden = false;
  }
});
form.addEventListener("submit", () => {
  submit.disabled = true;
  submit.textContent = "Loading…";
});
window.addEventListener("pageshow", (event) => {
  if (event.persisted || input.files.length) choose([...input.files]);
});
