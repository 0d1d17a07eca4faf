// A script that did not arrive must not leave the page saying "Connecting".
import('./app.js').catch((error) => {
  document.body.dataset.state = 'broken';
  document.getElementById('status').textContent = 'Not loaded';
  document.getElementById('broken').hidden = false;
  throw error;
});
