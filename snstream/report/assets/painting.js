// Drawing the rows: a soft wash of colour for their density, and a dot for each on top of it.

const WASH_SIDE = 400;
const WASH_MARGIN = 0.06; // around the map's square, for the wash to run out in
const MOST_DOTS = 120_000;

const decoded = (text) => Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));

// Where all rows are counted in a grid, each cell gets up to four dots, scattered within it.
function dotsOf({ shading, points, leaves }) {
  if (!shading) return points.map(({ x, y, leaf }) => ({ x, y, leaf, weight: 1 }));
  const [shades, labels] = [decoded(shading.shades), new Uint32Array(decoded(shading.labels).buffer)];
  const most = within(Math.floor(MOST_DOTS / labels.length), 1, 4);
  let [next, seed] = [0, 1];
  const random = () => (seed = (seed * 48271) % 2147483647) / 2147483647;
  const dots = [];
  shades.forEach((shade, cell) => {
    if (!shade) return;
    const [leaf, count] = [leaves[labels[next++]], Math.ceil(most * (shade / 255) ** 2)];
    for (let i = 0; i < count; i++) {
      const [x, y] = [cell % shading.side, Math.floor(cell / shading.side)].map((at) => (at + random()) / shading.side);
      dots.push({ x, y, leaf, weight: shade / 255 / count });
    }
  });
  return dots;
}

// One box blur of red, green, blue and weight along the rows. The result is transposed.
function blurred(field, radius) {
  const [side, result] = [WASH_SIDE, new Float32Array(field.length)];
  for (let row = 0; row < side; row++) {
    for (let channel = 0; channel < 4; channel++) {
      const start = 4 * side * row + channel;
      for (let at = -radius, running = 0; at < side; at++) {
        if (at + radius < side) running += field[start + 4 * (at + radius)];
        if (at > radius) running -= field[start + 4 * (at - radius - 1)];
        if (at >= 0) result[4 * (side * at + row) + channel] = running / (2 * radius + 1);
      }
    }
  }
  return result;
}

// `paints` has the red, green, blue and strength of each leaf, by its id.
function washOf(dots, paints) {
  let field = new Float32Array(4 * WASH_SIDE ** 2);
  const cellOf = (share) => Math.floor((WASH_SIDE * (share + WASH_MARGIN)) / (1 + 2 * WASH_MARGIN));
  for (const { x, y, leaf, weight } of dots) {
    const [at, paint] = [4 * (WASH_SIDE * cellOf(y) + cellOf(x)), paints[leaf.id]];
    for (let channel = 0; channel < 4; channel++) field[at + channel] += weight * paint[3] * (channel < 3 ? paint[channel] : 1);
  }
  for (let pass = 0; pass < 10; pass++) field = blurred(field, dots.length < 5000 ? 4 : 3);
  const even = sum(dots.map(({ weight }) => weight)) / WASH_SIDE ** 2;
  const image = new ImageData(WASH_SIDE, WASH_SIDE);
  for (let at = 0; at < field.length; at += 4) {
    const density = field[at + 3] / even;
    if (density < 0.02) continue;
    for (let channel = 0; channel < 3; channel++) image.data[at + channel] = field[at + channel] / field[at + 3];
    // A shore at low density gives each island an outline, and the rest deepens slowly.
    image.data[at + 3] = 38 * within((density - 0.2) / 0.2, 0, 1) + 85 * (1 - Math.exp(-density / 3));
  }
  return canvasOf(image);
}

function canvasOf(image) {
  const canvas = element("canvas", { width: image.width, height: image.height });
  canvas.getContext("2d").putImageData(image, 0, 0);
  return canvas;
}

// The canvas's own circles would take ten times as long. `frame` is in the image's pixels.
function stipple(dots, paints, { left, top, scale }, width, height, radius) {
  const image = new ImageData(width, height);
  const { data } = image;
  const reach = Math.ceil(radius);
  for (const dot of dots) {
    const [x, y] = [left + dot.x * scale, top + dot.y * scale];
    if (x < reach || y < reach || x >= width - reach || y >= height - reach) continue;
    const paint = paints[dot.leaf.id];
    for (let row = (y | 0) - reach; row <= y + reach; row++) {
      for (let column = (x | 0) - reach; column <= x + reach; column++) {
        const cover = paint[3] * Math.min(radius + 0.5 - Math.sqrt((column + 0.5 - x) ** 2 + (row + 0.5 - y) ** 2), 1);
        if (cover <= 0) continue;
        const at = 4 * (row * width + column);
        const alpha = cover + (data[at + 3] / 255) * (1 - cover);
        for (let channel = 0; channel < 3; channel++) data[at + channel] += ((paint[channel] - data[at + channel]) * cover) / alpha;
        data[at + 3] = 255 * alpha;
      }
    }
  }
  return canvasOf(image);
}
