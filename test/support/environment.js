// Jest loads this file once in each worker, outside the tests' sandboxes.
const vm = require("node:vm");
const { TestEnvironment } = require("jest-environment-node");
const { newStorageAccount } = require("./azurite.js");

module.exports = class extends TestEnvironment {
  constructor(...args) {
    // Jest's own global object is a proxy, which makes each use of `Object` or `Buffer` a slow call.
    const { createContext } = vm;
    vm.createContext = () => createContext(vm.constants.DONT_CONTEXTIFY);
    try {
      super(...args);
    } finally {
      vm.createContext = createContext;
    }
    this.global.newStorageAccount = newStorageAccount;
  }
};
