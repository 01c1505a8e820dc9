// Every page works without this.
export {};
