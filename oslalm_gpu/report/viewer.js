// Draws the three planes of each volume that slices.py has packed.
"use strict";
const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const rounded = (value) => Number(value.toPrecision(4));
const painters = [];

async function unpack(block) {
  const text = atob(block.data);
  const deflated = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) deflated[i] = text.charCodeAt(i);
  const stream = new Blob([deflated]).stream().pipeThrough(new DecompressionStream("deflate"));
  const bytes = new Uint8Array(await new Response(stream).arrayBuffer());
  const count = bytes.length / 2;
  block.valueAt = (index) => block.low + block.step * (bytes[index] + 256 * bytes[count + index]);
}

function addPlane(plane, axis) {
  const section = byId("plane").content.firstElementChild.cloneNode(true);
  const slider = section.querySelector("input");
  const shape = data.shapes[plane.block];
  const strides = [shape[1] * shape[2], shape[2], 1];
  const [down, across] = [0, 1, 2].filter((other) => other !== axis);
  const indexOf = (row, column) => slider.valueAsNumber * strides[axis] + row * strides[down] + column * strides[across];
  const blocks = data.volumes.map((volume) => volume.blocks[plane.block]);

  const canvases = data.volumes.map((volume) => {
    const figure = section.querySelector(".images").appendChild(document.createElement("figure"));
    figure.appendChild(document.createElement("figcaption")).textContent = volume.name;
    const canvas = figure.appendChild(document.createElement("canvas"));
    [canvas.height, canvas.width] = [shape[down], shape[across]];
    canvas.style.aspectRatio = `${data.extent[across]} / ${data.extent[down]}`;
    canvas.style.width = `${100 * Math.min(1, data.extent[across] / data.extent[down])}%`;
    canvas.addEventListener("pointermove", (event) => {
      const within = (offset, size, count) => Math.max(0, Math.min(count - 1, Math.floor((offset / size) * count)));
      const row = within(event.offsetY, canvas.clientHeight, canvas.height);
      const column = within(event.offsetX, canvas.clientWidth, canvas.width);
      byId("probe").textContent = blocks.map((block) => rounded(block.valueAt(indexOf(row, column)))).join(" | ");
    });
    return canvas;
  });

  function paint() {
    const width = byId("width").valueAsNumber;
    const black = byId("level").valueAsNumber - width / 2;
    if (!(width > 0) || Number.isNaN(black)) return;
    section.querySelector("output").textContent = `${"zyx"[axis]} = ${+plane.places[slider.value].toFixed(4)} mm`;
    canvases.forEach((canvas, which) => {
      const image = new ImageData(canvas.width, canvas.height);
      for (let row = 0, at = 0; row < canvas.height; row++) {
        const first = indexOf(row, 0);
        for (let column = 0; column < canvas.width; column++, at += 4) {
          const value = blocks[which].valueAt(first + column * strides[across]);
          image.data[at] = image.data[at + 1] = image.data[at + 2] = (255 * (value - black)) / width;
          image.data[at + 3] = 255;
        }
      }
      canvas.getContext("2d").putImageData(image, 0, 0);
    });
  }

  slider.max = plane.places.length - 1;
  slider.value = plane.start;
  slider.setAttribute("aria-label", `Slice along ${"zyx"[axis]}`);
  slider.addEventListener("input", paint);
  painters.push(paint);
  byId("viewer").append(section);
}

function addWindowControls() {
  const [black, white] = data.window;
  const span = white - black;
  const defaults = { level: (black + white) / 2, width: span };
  const ranges = { level: [black - 2 * span, white + 2 * span], width: [span / 100, 5 * span] };
  const paintAll = () => painters.forEach((paint) => paint());
  for (const name of ["level", "width"]) {
    const [field, slider] = [byId(name), byId(`${name}-slider`)];
    [slider.min, slider.max] = ranges[name];
    slider.addEventListener("input", () => { field.value = rounded(slider.valueAsNumber); paintAll(); });
    field.addEventListener("input", () => { slider.value = field.value; paintAll(); });
  }
  byId("reset").addEventListener("click", () => {
    for (const [name, value] of Object.entries(defaults)) byId(name).value = byId(`${name}-slider`).value = rounded(value);
    paintAll();
  });
  byId("unit").textContent = data.unit;
  byId("reset").click();
}

const ready = Promise.all(data.volumes.flatMap((volume) => volume.blocks).map(unpack)).then(() => {
  data.planes.forEach(addPlane);
  addWindowControls();
});
