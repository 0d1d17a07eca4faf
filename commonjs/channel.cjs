module.exports = require('../dist/channel/index.js');
