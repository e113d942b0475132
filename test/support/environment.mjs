// Jest loads this file once in each worker, outside the tests' sandboxes.
import vm from "node:vm";
import { TestEnvironment } from "jest-environment-node";
import { newStorageAccount } from "./azurite.mjs";

export default class extends TestEnvironment {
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
}
