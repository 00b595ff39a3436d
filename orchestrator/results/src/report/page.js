'use strict';

/** The widths of one column of a paper and of its whole page, in inches. */
const INCHES = { narrow: 3.33, wide: 7 };

/** A figure's picture as it is laid out for one of those widths, whichever the screen now shows. */
function pictureOf(figure, layout) {
  const copy = figure.cloneNode(true);
  copy.querySelectorAll(layout === 'wide' ? '.narrow' : '.wide').forEach(part => part.remove());
  copy.querySelectorAll('[display]').forEach(part => part.removeAttribute('display'));
  const svg = copy.querySelector('svg');
  const { width, height } = svg.viewBox.baseVal;
  svg.setAttribute('width', `${INCHES[layout]}in`);
  svg.setAttribute('height', `${((INCHES[layout] * height) / width).toFixed(2)}in`);
  return new XMLSerializer().serializeToString(svg);
}

for (const button of document.querySelectorAll('figure button')) {
  button.onclick = () => {
    const { csv, layout } = button.dataset;
    const figure = button.closest('figure');
    const [content, type, ending] = csv ? [csv, 'text/csv', 'csv'] : [pictureOf(figure, layout), 'image/svg+xml', 'svg'];
    const href = URL.createObjectURL(new Blob([content], { type }));
    const name = figure.querySelector('svg').ariaLabel.replace(/[^\p{L}\p{N}]+/gu, '-');
    Object.assign(document.createElement('a'), { href, download: `${name}.${ending}` }).click();
  };
}
