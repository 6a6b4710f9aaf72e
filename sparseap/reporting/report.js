const box = document.getElementById("search");
const rows = [...document.querySelectorAll("tbody tr")];

function search() {
  const wanted = box.value.trim().toLowerCase();
  for (const row of rows) {
    for (const id of row.querySelectorAll("bdi")) {
      id.classList.toggle("hit", wanted !== "" && id.textContent.toLowerCase().includes(wanted));
    }
    row.hidden = wanted !== "" && !row.querySelector(".hit");
    for (const more of row.querySelectorAll("details")) more.open = !!more.querySelector(".hit");
  }
  const found = rows.filter((row) => !row.hidden).length;
  document.getElementById("found").textContent = wanted && `${found} of ${rows.length} clusters`;
}

box.addEventListener("input", search);
