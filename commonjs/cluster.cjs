module.exports = require('../dist/cluster/index.js');
