// Draws the scene of `viewer.py` with a depth buffer, so that it needs neither WebGL nor a network.
(() => {
  const scene = JSON.parse(document.getElementById("scene").textContent);
  const decode = (text, Type) => new Type(Uint8Array.from(atob(text), (c) => c.charCodeAt(0)).buffer);
  const points = decode(scene.points, Float32Array);
  const normals = decode(scene.normals, Int8Array);
  const triangles = decode(scene.triangles, Uint16Array);
  const owners = decode(scene.owners, Int32Array);
  const greys = decode(scene.greys, Uint8Array);
  const levels = decode(scene.levels, Uint8Array);
  const colours = decode(scene.colours, Uint8Array);
  const canvas = document.getElementById("brain");
  const slider = document.getElementById("time");
  const choice = document.getElementById("side");
  const context = canvas.getContext("2d");
  const { width, height } = canvas;
  const sources = levels.length / scene.times.length;
  const [across, down, depth, light, level] = Array.from({ length: 5 }, () => new Float32Array(owners.length));
  let [yaw, pitch] = scene.view;
  let first, last, grip;

  function chooseSide() {
    const side = choice ? choice.value : "both";
    [first, last] = [side == "right" ? scene.left : 0, side == "left" ? scene.left : owners.length];
  }

  function turn() {
    const [cy, sy, cp, sp] = [Math.cos(yaw), Math.sin(yaw), Math.cos(pitch), Math.sin(pitch)];
    const start = slider.value * sources;
    for (let p = first, i = 3 * first; p < last; p++, i += 3) {
      const [x, y, z] = [points[i], points[i + 1], points[i + 2]];
      const away = y * cy - x * sy;
      across[p] = x * cy + y * sy;
      down[p] = -z * cp - away * sp;
      depth[p] = away * cp - z * sp;
      const facing = (normals[i + 1] * cy - normals[i] * sy) * cp - normals[i + 2] * sp;
      light[p] = 0.55 + (0.45 * Math.abs(facing)) / 127;
      level[p] = owners[p] < 0 ? 0 : levels[start + owners[p]];
    }
    const [[left, right], [top, bottom]] = [across, down].map((values) =>
      [Math.min, Math.max].map((end) => values.subarray(first, last).reduce((a, b) => end(a, b))),
    );
    const scale = 0.96 * Math.min(width / (right - left || 1), height / (bottom - top || 1));
    for (let p = first; p < last; p++) {
      across[p] = width / 2 + scale * (across[p] - (left + right) / 2);
      down[p] = height / 2 + scale * (down[p] - (top + bottom) / 2);
    }
  }

  function drawSurface() {
    const image = context.createImageData(width, height);
    const nearest = new Float32Array(width * height).fill(Infinity);
    for (let t = 0; t < triangles.length; t += 3) {
      const [a, b, c] = [triangles[t], triangles[t + 1], triangles[t + 2]];
      if (a < first || a >= last) continue;
      const [ux, uy, vx, vy] = [across[b] - across[a], down[b] - down[a], across[c] - across[a], down[c] - down[a]];
      const area = ux * vy - uy * vx;
      const [left, right] = [Math.min(across[a], across[b], across[c]), Math.max(across[a], across[b], across[c])];
      for (let y = Math.ceil(Math.min(down[a], down[b], down[c])); y <= Math.max(down[a], down[b], down[c]); y++) {
        for (let x = Math.ceil(left); x <= right; x++) {
          const u = ((x - across[a]) * vy - (y - down[a]) * vx) / area;
          const v = ((y - down[a]) * ux - (x - across[a]) * uy) / area;
          if (!(u >= 0 && v >= 0 && u + v <= 1)) continue;
          const here = (values) => values[a] + u * (values[b] - values[a]) + v * (values[c] - values[a]);
          const pixel = y * width + x;
          if (!(here(depth) < nearest[pixel])) continue;
          nearest[pixel] = here(depth);
          const [value, shade, grey] = [Math.round(here(level)), here(light), here(greys)];
          for (let k = 0; k < 3; k++) {
            image.data[4 * pixel + k] = shade * (value < scene.threshold ? grey : colours[3 * value + k]);
          }
          image.data[4 * pixel + 3] = 255;
        }
      }
    }
    context.putImageData(image, 0, 0);
  }

  function drawPoints() {
    context.clearRect(0, 0, width, height);
    for (const p of [...owners.keys()].sort((a, b) => level[a] - level[b])) {
      const active = level[p] >= scene.threshold;
      const size = active ? 8 : 2;
      const colour = active ? colours.subarray(3 * level[p], 3 * level[p] + 3) : Array(3).fill(greys[p]);
      context.fillStyle = `rgb(${colour.join()})`;
      context.fillRect(across[p] - size / 2, down[p] - size / 2, size, size);
    }
  }

  function draw() {
    turn();
    (triangles.length ? drawSurface : drawPoints)();
    document.getElementById("when").textContent = `${(1000 * scene.times[slider.value]).toFixed(1)} ms`;
  }

  slider.max = scene.times.length - 1;
  slider.value = scene.start;
  slider.addEventListener("input", draw);
  if (choice) {
    choice.value = scene.side;
    choice.addEventListener("change", () => (chooseSide(), draw()));
  }
  // A finger reports no movement in some browsers, so follow its position.
  canvas.addEventListener("pointerdown", (event) => (grip = event));
  canvas.addEventListener("pointermove", (event) => {
    if (!event.buttons || !grip) return;
    yaw -= (event.clientX - grip.clientX) / 100;
    pitch = Math.max(-1.57, Math.min(1.57, pitch + (event.clientY - grip.clientY) / 100));
    grip = event;
    draw();
  });
  chooseSide();
  draw();
})();
